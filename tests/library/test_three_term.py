import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srkcd_optax as so
from tests import references, support
from tests.support import assert_close

START = np.array([0.5, -1.0, 2.0], np.float32)


def loss(w):
    return jnp.sum(jnp.cosh(w - jnp.roll(w, 1) / 2)) / 4


def end(stages):
    tx = so.srkcd(0.5, stages, three_term=True)
    return support.step(tx, loss, START, tx.init(START))[0]


traced = jax.jit(end)


@pytest.mark.parametrize("stages", [1, 2, 3, 4, 7])
def test_it_gives_the_papers_step_for_fixed_and_traced_stages(stages):
    expected = references.three_term_step(jax.grad(loss), START, 0.5, stages)
    assert_close([end(stages), jax.jit(lambda: end(stages))(), traced(stages)], [expected] * 3)


@pytest.mark.parametrize("stages", [4, 5])
def test_it_takes_a_gradient_a_stage(stages):
    counted, tx = support.Counted(loss), so.srkcd(0.5, stages, three_term=True)

    @jax.jit
    def update(w):
        grads = counted.gradient(w)
        return tx.update(grads, tx.init(w), w, grad=grads, grad_fn=counted.gradient)

    jax.block_until_ready(update(START))
    assert counted.count == stages


@pytest.mark.parametrize("stages", [5, 20, 100])
def test_it_rounds_more_than_the_default_on_short_steps(stages):
    """The figures of docs/method.md. Run with -s to see them."""
    curvatures = np.linspace(0.1, 1, 100, dtype=np.float32)

    def error(rate, three_term):
        tx, w = so.srkcd(rate, stages, three_term=three_term), jnp.ones(100)
        update, _ = tx.update(curvatures, tx.init(w), w, value_fn=support.quadratic(curvatures))
        exact = references.polynomial(-rate * curvatures.astype(float), stages, 0.01) - 1
        return np.median(np.abs(update / exact - 1))

    errors = [error(rate, form) for rate in (stages**2, 1e-4) for form in (False, True)]
    print(f"| {stages} |", " | ".join(f"{e:.0e}" for e in errors), "|")
    assert max(errors[:3]) < 1e-3 and errors[3] > 100 * errors[2]

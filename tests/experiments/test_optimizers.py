"""The library's optimizers, on the experiments' problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_digits

import srkcd_optax as so
from experiments import convex, precision
from experiments.common.data import batch_indices
from experiments.models import MLP, cross_entropy
from tests import references
from tests.support import history, optimised_jit

TF32, BFLOAT16 = precision.BITS["TF32"], precision.BITS["bfloat16"]


compiled = optimised_jit(precision.train, static_argnums=(0, 1))


@functools.cache
def median(method, rate, bits, starts=9):
    ends = [compiled(method, 4000, rate, bits, start) for start in precision.starts(0, starts)]
    return np.median(ends, axis=0)


@pytest.mark.slow
def test_under_tf32_tuning_free_keeps_up_with_adam():
    (ours, rejected), (adams, _) = (
        median("srkcd_tuning_free", 0.0, TF32),
        median("Adam", 0.03, TF32),
    )
    assert rejected < 0.05 and ours < adams


@pytest.mark.parametrize("bits", [TF32, BFLOAT16])
@pytest.mark.slow
def test_adaptive_does_not_take_rounding_for_a_blow_up(bits):
    loss, rejected = median("srkcd_adaptive", 2.0, bits, 3)
    assert rejected < 0.05 and loss < 10 * median("srkcd_adaptive", 2.0, 23, 3)[0]


@pytest.mark.slow
def test_every_learning_rate_converges_on_the_papers_problem_with_few_stages():
    data = convex.make_data(1000, 50, seed=0).astype(np.float32)
    top = convex.curvatures(data).max()

    @optimised_jit
    def run(rate, batches):
        return history(so.srkcd_adaptive(rate), convex.loss, jnp.ones(50), batch=batches)

    batches = data[batch_indices(1000, 32, 2000, seed=0)]
    for rate in (0.01, 0.1, 0.4, 1.0, 10.0, 100.0, 1000.0):
        points, states = run(rate, batches)
        fewest = next(s for s in range(1, 99) if references.limit(s, 1.0) >= rate * top)
        assert convex.loss(points[-1], data) < 1e-4 * convex.loss(jnp.ones(50), data)
        assert states.stages.max() <= 1.3 * fewest + 1
        assert np.median(states.step_size[:20]) == pytest.approx(rate)


@pytest.mark.slow
def test_a_network_that_has_fitted_its_data_stays_fitted():
    pixels, labels = load_digits(return_X_y=True)
    pixels, labels, model = (
        jnp.asarray(pixels[:500] / 16),
        jnp.asarray(labels[:500]),
        MLP((32, 32, 10)),
    )

    def loss(params, rows):
        return cross_entropy(model.apply(params, pixels[rows]), labels[rows])

    @optimised_jit
    def worst_late_loss(key, rows):
        points, _ = history(so.srkcd_tuning_free(), loss, model.init(key, pixels), rows=rows)
        late = jax.tree.map(lambda x: x[1500::100], points)
        return jax.vmap(loss, (0, None))(late, np.arange(500)).max()

    worst = [
        worst_late_loss(jax.random.key(s), batch_indices(500, 16, 4000, s)) for s in range(100)
    ]
    assert np.max(worst) < 0.01, np.sort(worst)[-5:]

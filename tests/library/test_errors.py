import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so

FACTORIES = [so.srkcd, so.srkcd_stagewise]


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stages": 0}, "whole number from 1"),
        ({"stages": -2}, "whole number from 1"),
        ({"stages": 2.5}, "whole number"),
        ({"stages": np.nan}, "whole number"),
        ({"stages": 10_001}, "at most 10000"),
        ({"stages": 10**400}, "at most 10000"),
        ({"stages": jnp.array([2, 3])}, "scalar.*vmap"),
        ({"damping": -0.1}, "damping must be finite and at least 0"),
        ({"damping": np.inf}, "damping must be finite"),
        ({"learning_rate": -0.1}, "Do not negate"),
        ({"learning_rate": np.nan}, "learning_rate must be finite"),
        ({"learning_rate": 1j}, "must be real"),
    ],
)
def test_bad_values(factory, arguments, message):
    with pytest.raises(ValueError, match=message):
        factory(**{"learning_rate": 0.1, **arguments})


@pytest.mark.parametrize("stages", ["5", None, True])
def test_bad_types(stages):
    with pytest.raises(TypeError, match="stages must be a number"):
        so.srkcd(0.1, stages)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: so.srkcd_adaptive(-1.0), "learning_rate"),
        (lambda: so.srkcd_adaptive(1.0, max_stages=0), "max_stages"),
        (lambda: so.srkcd_adaptive(1.0, curvature_bound=-1.0), "curvature_bound"),
        (lambda: so.srkcd_tuning_free(damping=-1.0), "damping"),
        (lambda: so.srkcd_tuning_free(momentum=0.9), "momentum is a switch"),
        (lambda: so.runge_kutta(0.1, so.tableaus.rk4), "with the parentheses"),
        (lambda: so.repeat_batches([], 0), "stages"),
        (lambda: optax.inject_hyperparams(so.srkcd)(0.1, unroll=2).init(1.0), "static_args"),
    ],
)
def test_other_options(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_schedule_that_turns_negative_outside_jit():
    tx = so.srkcd(lambda count: -1.0)
    with pytest.raises(ValueError, match="learning_rate must be finite and at least 0"):
        tx.update(1.0, tx.init(1.0), 1.0, value_fn=jnp.square)

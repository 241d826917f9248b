"""Runs a test with each optimizer that chooses its own steps."""

import pytest

import srkcd_optax as so


def adaptive(learning_rate, steps=None):
    return so.srkcd_adaptive(learning_rate)


def tuning_free(learning_rate, steps=None):
    return so.srkcd_tuning_free()


def kronecker(learning_rate, steps=300):
    return so.srkcd_kronecker(steps)


# `build` takes a learning rate and the length of the run, and uses what it needs.
each = pytest.mark.parametrize("build", [adaptive, tuning_free, kronecker])
# These see the end of every step on a full batch. Momentum takes the third beyond it.
looking_ahead = pytest.mark.parametrize("build", [adaptive, tuning_free])

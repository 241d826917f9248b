"""Runs a test with each optimizer that chooses its own steps."""

import pytest

import srkcd_optax as so


def tuning_free(learning_rate, **options):
    return so.srkcd_tuning_free(**options)


# `build` takes a learning rate, which only one of them uses.
both = pytest.mark.parametrize(
    "build", [so.srkcd_adaptive, tuning_free], ids=["adaptive", "tuning_free"]
)

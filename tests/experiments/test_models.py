import jax
import numpy as np
import pytest

import srkcd_optax as so
from experiments.common import training
from experiments.common.data import batch_indices
from experiments.models import CNN, cross_entropy, init_cnn
from tests.support import assert_close, optimised_jit, train

SMALL = CNN(filters=4, hidden=16)


def test_the_cnn_has_the_papers_shape():
    shapes = jax.eval_shape(lambda: init_cnn(CNN(), 0))
    expected = 9 * 32 + 32 + 26 * 26 * 32 * 128 + 128 + 128 * 10 + 10
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == expected


def test_patches_compute_flaxs_convolution(digits):
    params, images = jax.tree.map(lambda x: x + 0.01, init_cnn(SMALL, 0)), digits.test.images[:5]
    assert_close(SMALL.apply(params, images), CNN(4, 16, native_conv=True).apply(params, images))


@pytest.mark.slow
def test_a_run_that_is_stopped_early_would_not_have_recovered(digits):
    settings = {"stages": 1, "learning_rate": 30.0, "steps": 300, "batch_size": 32, "seed": 0}
    stopped = training.train(SMALL, digits.train, **settings, patience=50)
    whole = training.train(SMALL, digits.train, **settings)
    assert len(stopped.losses) < 300 == len(whole.losses)
    np.testing.assert_array_equal(stopped.losses, whole.losses[: len(stopped.losses)])
    assert training.evaluate(SMALL, whole.params, digits.test)[1] < 0.15


@pytest.mark.slow
def test_no_learning_rate_kills_the_cnn_under_srkcd_adaptive(digits):
    def loss(params, batch):
        return cross_entropy(SMALL.apply(params, batch.images), batch.labels)

    @optimised_jit
    def run(rate, batches):
        return train(so.srkcd_adaptive(rate), loss, init_cnn(SMALL, 0), batch=batches)[0]

    batches = digits.train.take(batch_indices(4000, 32, 80, seed=0))
    for rate in (0.1, 3.0, 10.0, 100.0):
        assert training.evaluate(SMALL, run(rate, batches), digits.test)[1] > 0.5

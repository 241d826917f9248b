import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import references, support
from tests.support import assert_close, bowl, history, optimised_jit, train


def stiff_matrix(rng, size, condition):
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return ((axes * np.geomspace(1, 1 / condition, size)) @ axes.T).astype(np.float32)


def test_the_bases_solve_a_product_of_two_stiff_matrices():
    rng = np.random.default_rng(0)
    left, right = stiff_matrix(rng, 12, 30), stiff_matrix(rng, 9, 30)
    best = rng.normal(size=(12, 9)).astype(np.float32)

    def loss(w, x):  # Its Hessian has a condition number of 30⁴.
        return jnp.mean((x @ left @ (w - best) @ right) ** 2)

    x, tx = rng.normal(size=(1000, 16, 12)).astype(np.float32), so.srkcd_kronecker(1000, rank=0)
    final, _ = optimised_jit(lambda x: train(tx, loss, jnp.zeros((12, 9)), x=x))(x)
    assert_close(final, best, 0.05)


def test_the_sketch_solves_a_stiff_problem_across_leaves():
    """If it shrinks too far, noise along the flat directions fills the step on some seeds."""
    tx, start = so.srkcd_kronecker(1000, max_side=0), [jnp.zeros(8), jnp.zeros(12)]

    @optimised_jit
    def solve(matrix, best, x):
        def loss(w, x):
            return jnp.mean((x @ matrix @ (jnp.concatenate(w) - best)) ** 2)

        return jnp.concatenate(train(tx, loss, start, x=x)[0])

    for rng in map(np.random.default_rng, range(20)):
        matrix, best = stiff_matrix(rng, 20, 1000), rng.normal(size=20).astype(np.float32)
        x = rng.normal(size=(1000, 16, 20)).astype(np.float32)
        assert_close(solve(matrix, best, x), best, 1e-2)


@pytest.mark.slow
def test_without_noise_converged_directions_do_not_hold_back_the_others():
    @optimised_jit
    def run(matrix):
        def loss(w):
            return jnp.sum((matrix @ (w - 1)) ** 2)

        return train(so.srkcd_kronecker(2000), loss, jnp.zeros(20), 2000)[0]

    for seed in range(3):
        assert_close(run(stiff_matrix(np.random.default_rng(seed), 20, 1000)), np.ones(20), 1e-3)


def test_the_radius_reaches_a_far_minimum_but_does_not_feed_on_noise():
    @optimised_jit
    def run(pull, x):
        def loss(w, x):
            return jnp.sum(pull * (w - 1e4) ** 2 + x * w)

        return history(so.srkcd_kronecker(3000, rank=0), loss, jnp.ones(4), x=x)

    x = np.random.default_rng(0).standard_cauchy(size=(3000, 4)).astype(np.float32)
    points, states = run(0.0, x)  # every direction is flat
    assert np.abs(points).max() < 200 and np.median(states.caution) <= 1
    assert_close(run(1e-2, x)[0][-1], np.full(4, 1e4), 1e-2)


@pytest.mark.parametrize("rank", [None, support.slow(0)])
@pytest.mark.slow
def test_skewed_noise_leads_to_the_mean_and_not_the_median(rank):
    def loss(w, x):
        return jnp.sum((w - x) ** 2)

    run = optimised_jit(lambda x: train(so.srkcd_kronecker(4000, rank=rank), loss, x[0], x=x)[0])
    draws = np.random.default_rng(0).exponential(size=(12, 4000, 2)).astype(np.float32)
    assert np.mean([run(x) for x in draws]) == pytest.approx(1, abs=0.05)  # the median is 0.69


def test_a_traced_horizon_sets_the_decay_and_may_be_overrun():
    shifts = 0.1 * np.random.default_rng(0).normal(size=(3000, 3)).astype(np.float32)

    @optimised_jit
    def run(total, momentum, exponent):
        tx = so.srkcd_kronecker(total, momentum=momentum, exponent=exponent)
        return history(tx, lambda w, shift: bowl(w - shift), jnp.zeros(3), shift=shifts)

    (short, _), (long, _) = run(300, 0.97, 0.75), run(3000, 0.97, 0.75)
    assert np.abs(short[300:] - 1).max() < 0.1 and np.abs(long[-1] - 1).max() < 0.1
    assert np.std(short[300:600], axis=0).max() < np.std(long[300:600], axis=0).min() / 4
    for out_of_range in ((-5, 0.97, 0.75), (300, 1.0, 0.75), (300, 0.97, 1.5)):
        points, states = run(*out_of_range)
        assert not np.any(points) and not np.any(states.step_size)


def test_it_survives_a_loss_that_turns_steep_and_restarts_after_an_overshoot():
    @optimised_jit
    def run(scale, shift):
        def loss(w, scale, shift):
            return scale * bowl(w - shift)

        return history(so.srkcd_kronecker(1000), loss, jnp.zeros(3), scale=scale, shift=shift)

    step = np.arange(1000, dtype=np.float32)
    noise = 0.01 * np.random.default_rng(0).normal(size=(1000, 3)).astype(np.float32)
    points, states = run(np.where(step < 300, 1, 1e4).astype(np.float32), noise)
    assert np.abs(points[300:] - 1).max() < 0.5 and np.abs(points[-1] - 1).max() < 0.01

    points, states = run(np.where(step % 30 > 27, 1e3, 1).astype(np.float32), noise)
    assert np.abs(points[-1] - 1).max() < 0.05

    points, states = run(1 + 0 * step, 100 + noise)
    overshoots = np.argmax(points.max(axis=1) > 101)
    assert states.age[overshoots] > 10 and states.age[overshoots : overshoots + 30].min() == 1
    assert np.abs(points[-1] - 101).max() < 0.05


def test_a_gentle_overshoot_after_a_steep_start_drops_the_momentum_too():
    def loss(w, scale):
        return scale * jnp.sum((w - 5) ** 2)

    scale = np.where(np.arange(1000) < 3, 1, 1e-6).astype(np.float32)
    points, states = history(so.srkcd_kronecker(1000), loss, jnp.zeros(3), scale=scale)
    overshoots = np.argmax(points.min(axis=1) > 5)
    assert states.age[overshoots] > 10 and states.age[overshoots : overshoots + 20].min() == 1
    assert_close(points[-1], np.full(3, 5), 1e-4)


def test_a_step_takes_the_fewest_stages_that_are_stable_under_momentum():
    def run(fall):  # the gentler the valley falls, the stiffer a step of the same length
        def loss(w):
            return w[0] ** 2 - fall * w[1]

        tx = so.srkcd_kronecker(20_000, exponent=0.0, rank=0, max_side=0)
        return history(tx, loss, jnp.array([0.01, 1.0]), 200)[1]

    states = jax.device_get(jax.vmap(run)(jnp.geomspace(1e-5, 1, 30)))
    stiffness, stages = states.step_size * states.curvature, states.stages
    limits = np.array([0, 4 / 3, *(references.limit(s, 2.0) for s in (2, 3, 4))]) / 1.2
    taken = stiffness > 0
    assert np.all(np.bincount(stages[taken], minlength=5)[1:] > 10)
    assert np.all((0.999 * limits[stages - 1] < stiffness)[taken])
    # A stage may raise the curvature after the stages are chosen.
    not_raised = states.curvature <= np.roll(states.curvature, 1, axis=1)
    assert np.all((stiffness < 1.001 * limits[stages])[not_raised])


def test_any_pytree_converges_and_masked_entries_never_move():
    rng = np.random.default_rng(0)
    shapes = {"scalar": (), "conv": (3, 3, 2, 4), "long": (40, 3)}
    shapes |= {"stack": {"kernel": (2, 5, 4), "bias": (2, 4)}}

    def drawn(draw):
        return jax.tree.map(lambda s: np.float32(draw(size=s)), shapes, is_leaf=is_shape)

    best, weights = drawn(rng.normal), drawn(rng.uniform)
    mask = jax.tree.map(lambda x: np.float32(x > 0.2), weights)

    def loss(w):
        terms = jax.tree.map(lambda w, b, c: (0.1 + c) * (w - b) ** 2, w, best, weights)
        return optax.tree.sum(terms)

    masking = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, mask))
    tx = optax.chain(masking, so.srkcd_kronecker(400, max_side=8))
    final, _ = train(tx, loss, optax.tree.zeros_like(best), 400, pass_grad=True)
    assert_close(final, jax.tree.map(np.multiply, best, mask), 1e-3)
    assert not any(jax.tree.leaves(jax.tree.map(lambda w, m: np.any(w * (1 - m)), final, mask)))


def entries(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def is_shape(node):
    return isinstance(node, tuple)


@pytest.mark.parametrize(
    ("shapes", "sides", "rows"),
    [
        ({"kernel": (30, 20), "bias": (20,)}, [31, 20], 192 + 32),
        ({"kernel": (200, 200)}, [200, 200], 2**22 // 40_000),
        ({"kernel": (3, 3, 128, 256)}, [3, 3, 128, 256], 0),
        ({"embedding": (50_000, 512)}, [512], 0),
        ({"kernel": (4, 300, 200)}, [4, 300, 200], 0),
        ({"kernel": (4, 300, 200), "bias": (4, 200)}, [301, 200] * 4, 0),
        ({"kernel": (784, 128)}, [784, 128], 0),
        ({"kernel": (1000, 1000)}, [], 0),
    ],
)
def test_the_memory_is_as_documented(shapes, sides, rows):
    params = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s, "float32"), shapes, is_leaf=is_shape)
    stated = (6 + rows) * entries(params) + 2 * np.sum(np.square(sides))
    state = jax.eval_shape(so.srkcd_kronecker(10).init, params)
    assert 0 < entries(state) - stated < 2 * rows + 30


def test_bases_too_large_to_index_are_refused():
    with pytest.raises(ValueError, match="max_side below 50000"):
        huge = jax.ShapeDtypeStruct((50_000, 50_000), "float32")
        jax.eval_shape(so.srkcd_kronecker(10, max_side=50_000).init, huge)


def test_its_scatters_into_the_bases_have_unique_indices():
    tx, params = so.srkcd_kronecker(10), jnp.ones((5, 4))
    step = jax.jit(lambda *carry: support.step(tx, support.quadratic(1.0), *carry))
    scatters = re.findall(r'"stablehlo\.scatter".*', step.lower(params, tx.init(params)).as_text())
    assert len(scatters) > 4 and all("unique_indices = true" in line for line in scatters)


def test_every_product_asks_for_full_precision():
    tx, params = so.srkcd_kronecker(10), jnp.ones((5, 4))
    step = jax.jit(lambda *carry: support.step(tx, support.quadratic(1.0), *carry))
    with jax.default_matmul_precision("bfloat16"):
        program = step.lower(params, tx.init(params)).as_text()
    products = re.findall(r"stablehlo\.dot.*", program)
    assert len(products) > 10 and all("[HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_steps": 1e-3}, "takes no learning rate"),
        ({"total_steps": np.inf}, "total_steps must be finite"),
        ({"total_steps": optax.constant_schedule(1.0)}, "total_steps must be a number"),
        ({"momentum": 1.0}, "below 1"),
        ({"exponent": -0.5}, "exponent must be at least 0"),
        ({"radius": -1}, "radius must be finite and at least 0"),
        ({"rank": -1}, "rank must be at least 0"),
        ({"max_side": jnp.int32(8)}, "static_args"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        so.srkcd_kronecker(**{"total_steps": 100, **options})


def test_a_state_for_other_leaves_or_options_is_refused():
    params, tx = {"a": jnp.ones(3), "b": jnp.ones(2)}, so.srkcd_kronecker(10)

    def update(grads, state):
        return jax.eval_shape(lambda: tx.update(grads, state, params, value_fn=lambda p: p["a"][0]))

    with pytest.raises(ValueError, match="same options"):
        update(params, so.srkcd_kronecker(10, rank=0).init(params))
    some = params | {"b": None}
    with pytest.raises(ValueError, match="Give init None"):
        update(some, tx.init(params))
    chex.assert_trees_all_equal_shapes(update(some, tx.init(some))[0], some)

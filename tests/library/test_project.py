"""`project=`, against SciPy's constrained solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections
from scipy import optimize

import srkcd_optax as so
from tests import references, support
from tests.support import assert_close, bowl

SIZE, LOW, HIGH = 8, -0.3, 0.7
BOX = functools.partial(jax.tree.map, lambda w: projections.projection_box(w, LOW, HIGH))
SETS = {
    "box": (BOX, {"bounds": [(LOW, HIGH)] * SIZE}),
    "ball": (
        projections.projection_l2_ball,
        {"constraints": {"type": "ineq", "fun": lambda w: 1 - w @ w}},
    ),
    "simplex": (
        projections.projection_simplex,
        {"bounds": [(0, 1)] * SIZE, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}},
    ),
}
BUILDS = {
    "srkcd": functools.partial(so.srkcd, 30.0, 5, 1.0),
    "three_term": functools.partial(so.srkcd, 30.0, 6, 1.0, three_term=True),
    "adaptive": functools.partial(so.srkcd_adaptive, 30.0),
    "tuning_free": so.srkcd_tuning_free,
}
START = np.full(SIZE, 1 / SIZE, np.float32)
each = pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)
automatic = pytest.mark.parametrize(
    "build", [support.slow(BUILDS["adaptive"]), so.srkcd_tuning_free]
)


def least_squares(seed):
    """The curvatures run from 1 down to 1/100."""
    rng = np.random.default_rng(seed)
    matrix = np.geomspace(1, 0.1, SIZE)[:, None] * np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return matrix, matrix @ (rng.normal(size=SIZE) * rng.uniform(0.3, 1.5))


def squares(w, matrix, target):
    return ((matrix @ w - target) ** 2).sum() / 2


def solution(matrix, target, name="box"):
    found = optimize.minimize(
        lambda w: 100 * squares(w, matrix, target),
        START.astype(float),
        jac=lambda w: 100 * matrix.T @ (matrix @ w - target),
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 1000},
        **SETS[name][1],
    )
    return found.x


@each
@pytest.mark.parametrize("name", ["box", "simplex", support.slow("ball")])
def test_it_reaches_the_constrained_minimum_from_inside_and_outside(build, name):
    tx = build(project=SETS[name][0])

    @jax.jit
    def run(start, matrix, target):
        return support.train(tx, lambda w: squares(w, matrix, target), start, 80, pass_grad=True)[0]

    for seed in range(10):
        problem = least_squares(seed)
        assert_close(run(START + 5 * (seed % 2), *problem), solution(*problem, name), 5e-4)


def test_tuning_free_solves_a_large_badly_scaled_non_negative_fit():
    rng, units = np.random.default_rng(0), np.geomspace(1e-3, 1, 200)
    matrix = np.geomspace(1, 0.1, 200)[:, None] * np.linalg.qr(rng.normal(size=(200, 200)))[0]
    matrix, target = matrix * units, matrix @ rng.normal(size=200)
    tx = so.srkcd_tuning_free(project=projections.projection_non_negative)
    final, _ = support.train(tx, lambda w: squares(w, matrix, target), jnp.zeros(200), 300)
    assert_close(final * units, optimize.nnls(matrix, target)[0] * units, 1e-4)


def test_on_a_boundary_the_default_damping_is_far_slower():
    def error(damping):
        tx = so.srkcd(0.9 * so.stability.limit(20, damping), 20, damping, project=BOX)
        run = jax.jit(lambda *p: support.train(tx, lambda w: squares(w, *p), START, 25)[0])
        return max(np.abs(run(*p) - solution(*p)).max() for p in map(least_squares, range(10)))

    assert error(1.0) < 1e-4 and error(0.01) > 1e-2


@each
def test_neither_the_loss_nor_the_sum_with_the_update_leaves_the_set(build):
    seen, centre = [], np.random.default_rng(0).normal(size=200).astype(np.float32)

    def loss(w):
        jax.debug.callback(lambda w: seen.append(w.min()), w)
        return jnp.sum((w - centre) ** 2) / 2

    tx = build(project=lambda w: jnp.maximum(w, 0.1))
    points, _ = support.history(tx, loss, 0.2 + 9 * np.abs(centre[::-1]), 25)
    jax.effects_barrier()
    assert len(seen) > 50 and min(seen) == points.min() == np.float32(0.1)
    assert_close(points[-1], np.maximum(centre, 0.1), 1e-4)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float16, jnp.bfloat16])
def test_rounding_the_update_does_not_cross_a_bound(dtype):
    start = np.random.default_rng(0).uniform(0.2, 50, 1000).astype(dtype)
    tx = so.srkcd(100.0, 2, project=lambda w: jnp.maximum(w, 0.1))
    end = jax.jit(lambda w: support.step(tx, jnp.sum, w, tx.init(w))[0])(start)
    bound = np.asarray(0.1, dtype)
    assert np.any(start + (bound - start) < bound)
    assert end.dtype == dtype and np.all(end >= bound)
    assert np.all(end <= bound + 3 * jnp.finfo(dtype).eps * start)


def test_a_subnormal_half_precision_update_is_kept():
    tx, w = so.srkcd(2.0**-20, 1, project=BOX), jnp.zeros(1, jnp.float16)
    assert support.step(tx, jnp.sum, w, tx.init(w))[0] == -(2.0**-20)


@pytest.mark.parametrize("three_term", [False, True])
def test_a_step_is_the_papers_with_every_point_projected(three_term):
    matrix, target = least_squares(1)
    before = now = START
    for mu, nu in zip(*references.mu_and_nu(5, 1.0), strict=True):
        point = (1 - nu) * now + nu * before - mu * 30 * matrix.T @ (matrix @ now - target)
        before, now = now, np.clip(point, LOW, HIGH)
    tx = so.srkcd(30.0, 5, 1.0, project=BOX, three_term=three_term)
    loss = functools.partial(squares, matrix=matrix, target=target)
    assert np.isin(now, (LOW, HIGH)).any()
    assert_close(support.step(tx, loss, START, tx.init(START))[0], now)


@pytest.mark.parametrize(
    "build", [functools.partial(so.srkcd, 0.5, 3, 1.0), *list(BUILDS.values())[2:]]
)
def test_a_bound_where_the_loss_ends_holds_up_nothing_else(build):
    def loss(w):  # NaN below 0, and the last term's slope is infinite at 0
        return (w[0] + 1) ** 2 + w[0] ** 1.5 + (w[1] - 2) ** 2 + 1e6 * w[2] + jnp.sqrt(w[3])

    tx = build(project=projections.projection_non_negative)
    assert_close(support.train(tx, loss, jnp.array([0.1, 9, 1, 1]), 60)[0], np.array([0, 2, 0, 0]))


@automatic
@pytest.mark.slow
def test_noisy_batches_end_near_the_constrained_minimum(build):
    matrix, target = least_squares(1)
    noises = 0.01 * np.random.default_rng(0).normal(size=(2000, SIZE)).astype(np.float32)
    points, _ = support.history(
        build(project=BOX), lambda w, z: squares(w, matrix, target + z), START, z=noises
    )
    assert points.min() >= np.float32(LOW) and points.max() <= np.float32(HIGH)
    assert_close(points[1000:].mean(axis=0), solution(matrix, target), 0.03)


@pytest.mark.parametrize(
    "build", [functools.partial(so.srkcd, 2.0, 5, 1.0), support.slow(so.srkcd_tuning_free)]
)
def test_with_weight_decay_before_it_and_under_a_mask(build):
    params = {"w": jnp.zeros(3), "frozen": jnp.array(-9.0)}
    inner = optax.chain(optax.add_decayed_weights(0.1), build(project=BOX))
    tx = optax.transforms.selective_transform(inner, freeze_mask={"w": False, "frozen": True})
    final, _ = support.train(tx, lambda p: bowl(p["w"]), params, 100)
    assert_close(final, params | {"w": np.array([0.5, HIGH, HIGH])}, 1e-4)


@pytest.mark.slow
def test_the_derivative_of_a_step_with_respect_to_its_bound():
    def end(bound):
        tx = so.srkcd(2.0, 5, 1.0, project=lambda w: jnp.minimum(w, bound))
        return support.train(tx, bowl, jnp.zeros(3), 40)[0].sum()

    assert jax.grad(end)(0.5) == pytest.approx(3)


def test_a_projection_hides_no_nan():
    def end(rate):
        tx = so.srkcd(rate, project=lambda w: jnp.where(w > 0, w, 0))
        return support.train(tx, bowl, jnp.zeros(3), 1)[0]

    assert np.isnan(jax.jit(end)(-1.0)).all()


def test_bad_projections_are_explained():
    with pytest.raises(TypeError, match="project must be a function"):
        so.srkcd_tuning_free(project=(0, 1))
    with pytest.raises(ValueError, match=r"project's result has shape \(\)"):
        support.train(so.srkcd(0.1, project=jnp.sum), bowl, jnp.zeros(3), 1)
    with pytest.raises(TypeError, match="static_args"):
        optax.inject_hyperparams(so.srkcd)(0.1, project=BOX).init(jnp.zeros(3))

"""A gradient with more rounding error than its dtype tells."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import srkcd_optax as so
from tests.library.automatic.each import each
from tests.support import assert_close, history, network, optimised_jit, train

TF32, BFLOAT16, FLOAT32 = 10, 7, 23  # bits of the mantissa


def matmul(left, right, bits):
    """As an accelerator's: it rounds its operands and derivatives, unless told not to."""

    def rounded(x):
        widths = TF32, BFLOAT16, FLOAT32
        return jnp.select(
            [bits == n for n in widths], [jax.lax.reduce_precision(x, 8, n) for n in widths]
        )

    if jax.config.jax_default_matmul_precision == "highest":
        return left @ right
    return rounded(left) @ rounded(right)


def solve(tx, steps, layers, bits):
    """-u'' = π² sin πx on new points: the error, and the gradients that it took."""

    def u(layers, x, bits=bits):
        x = x[None]
        for layer in layers[:-1]:
            x = jnp.tanh(matmul(x, layer["w"], bits) + layer["b"])
        return (matmul(x, layers[-1]["w"], bits) + layers[-1]["b"])[0]

    def inside(layers, x):
        return jax.grad(jax.grad(u, 1), 1)(layers, x) + jnp.pi**2 * jnp.sin(jnp.pi * x)

    points = jax.random.uniform(jax.random.key(0), (steps, 64), minval=-1)
    batches = {"inside": points, "edge": jnp.tile(jnp.array([-1.0, 1.0]), (steps, 1))}
    loss = jax.jit(so.least_squares({"inside": inside, "edge": u}))
    layers, state = train(tx, loss, layers, pass_grad=True, batch=batches)
    x = jnp.linspace(-1, 1, 101)
    gaps = jax.vmap(u, (None, 0, None))(layers, x, FLOAT32) - jnp.sin(jnp.pi * x)
    return jnp.array([jnp.abs(gaps).max(), state.gradient_evaluations])


def by_precision(tx, steps, seeds=3, average=np.median):
    run = optimised_jit(functools.partial(solve, tx, steps))
    found = [
        [run(network(seed), bits) for seed in range(seeds)] for bits in (FLOAT32, TF32, BFLOAT16)
    ]
    return average(found, axis=1).T


def test_gauss_newton_keeps_its_digits():
    errors, _ = by_precision(so.srkcd_gauss_newton(100), 100)
    assert errors.max() < 3 * errors[0] < 2e-5


def test_kronecker_spends_no_more_gradients():
    """One seed's count differs from another's by as much as the tenth that is allowed."""
    errors, gradients = by_precision(so.srkcd_kronecker(2000), 2000, 8, np.mean)
    assert gradients.max() <= 1.1 * gradients[0] and errors[0] < errors[1] < errors[2] < 0.05


@each
def test_rounding_is_not_taken_for_curvature(build):
    rng = np.random.default_rng(0)
    matrix, solution = rng.normal(size=(60, 20)) / 60**0.5, rng.normal(size=(20, 1))
    matrix, targets = jnp.asarray(matrix), jnp.asarray(matrix @ solution)
    top = np.linalg.eigvalsh(matrix.T @ matrix)[-1]

    @jax.jit
    def run(bits):
        def loss(w):
            return jnp.sum((matmul(matrix, w, bits) - targets) ** 2) / 2

        return history(build(5.0), loss, jnp.zeros((20, 1)), 300)

    for bits in (TF32, BFLOAT16):
        points, states = run(bits)
        assert_close(points[-1], solution, 20 * 2.0**-bits)
        assert states.curvature[150:].max() < 3 * top and states.rejections[-1] < 0.05 * 300

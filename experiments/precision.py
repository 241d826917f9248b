"""What the rounding of matrix operands on accelerators costs, simulated on any device."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import srkcd_optax as so
from experiments.common import cli, console, results
from experiments.common.results import Record

BITS = {"float32": 23, "TF32": 10, "bfloat16": 7}  # of the mantissa
_SHAPES = {"a": ((1, 16), 1), "b": ((16,), 0.5), "c": ((16, 16), 0.25), "d": ((16, 1), 0.25)}
_ADAM_RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
_ADAPTIVE_RATES = (0.5, 2.0, 8.0, 32.0, 128.0)
PINN_METHODS = {  # the updates, and the precision that the user sets
    "srkcd_kronecker": (2000, None),
    "srkcd_gauss_newton": (100, None),
    "srkcd_gauss_newton, told to round": (100, "default"),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Fit sin 4x, and solve Poisson's equation, on a small network whose products are rounded."""

    seeds: int = 9
    gradients: int = 4000


def starts(seed: int, count: int) -> list[dict[str, jax.Array]]:
    rng = np.random.default_rng(seed)

    def draw(shape: tuple[int, ...], size: float) -> jax.Array:
        return jnp.asarray(rng.normal(size=shape) * size, jnp.float32)

    return [{name: draw(*how) for name, how in _SHAPES.items()} for _ in range(count)]


def matmul(left: jax.Array, right: jax.Array, bits: Any) -> jax.Array:
    """A product that rounds its operands, as do the two products of its gradient.

    Like an accelerator's, it does not if full precision is asked for.
    """
    if jax.config.jax_default_matmul_precision in ("highest", "float32"):  # type: ignore[attr-defined]
        return jnp.matmul(left, right)

    def rounded(x: jax.Array) -> jax.Array:
        widths = list(BITS.values())
        return jnp.select(
            [bits == n for n in widths], [jax.lax.reduce_precision(x, 8, n) for n in widths]
        )

    def forwards(x: jax.Array) -> jax.Array:
        return x + jax.lax.stop_gradient(rounded(x) - x)

    exact = jnp.matmul(forwards(left), forwards(right), precision="highest")
    return rounded(exact) + jax.lax.stop_gradient(exact - rounded(exact))


def network(params: Any, x: jax.Array, bits: Any) -> jax.Array:
    hidden = jnp.tanh(matmul(x, params["a"], bits) + params["b"][None])
    return matmul(jnp.tanh(matmul(hidden, params["c"], bits)), params["d"], bits)


def loss(params: Any, bits: Any) -> jax.Array:
    x = jnp.linspace(-1, 1, 64, dtype=jnp.float32)[:, None]
    return jnp.mean((network(params, x, bits) - jnp.sin(4 * x)) ** 2)


@functools.partial(jax.jit, static_argnums=0)
def solve(method: str, bits: Any, params: Any) -> jax.Array:
    """-u'' = π² sin πx with zero ends, on new points: the error, and an update's gradients."""
    updates, chosen = PINN_METHODS[method]
    tx = getattr(so, method.split(",")[0])(updates)

    def u(params: Any, x: jax.Array, bits: Any = bits) -> jax.Array:
        return network(params, x[None, None], bits)[0, 0]

    def inside(params: Any, x: jax.Array) -> jax.Array:
        return jax.grad(jax.grad(u, 1), 1)(params, x) + jnp.pi**2 * jnp.sin(jnp.pi * x)

    squares = so.least_squares({"inside": inside, "edge": u})

    def step(carry: Any, points: jax.Array) -> Any:
        (params, state), batch = carry, {"inside": points, "edge": jnp.array([-1.0, 1.0])}
        grads = jax.grad(squares)(params, batch)
        move, state = tx.update(grads, state, params, grad=grads, value_fn=squares, batch=batch)
        return (optax.apply_updates(params, move), state), None

    points = jax.random.uniform(jax.random.key(0), (updates, 64), minval=-1)
    with jax.default_matmul_precision(chosen):
        params, state = jax.lax.scan(step, (params, tx.init(params)), points)[0]
    x = jnp.linspace(-1, 1, 201)
    gaps = jax.vmap(u, (None, 0, None))(params, x, BITS["float32"]) - jnp.sin(jnp.pi * x)
    return jnp.array([jnp.sqrt(2 * jnp.mean(gaps**2)), state.gradient_evaluations / updates])


def optimizer(method: str, rate: Any, gradients: int) -> Any:
    if method == "Adam":
        shape = optax.cosine_decay_schedule(1.0, gradients)
        return optax.with_extra_args_support(optax.adam(lambda count: rate * shape(count)))
    return so.srkcd_adaptive(rate) if method == "srkcd_adaptive" else so.srkcd_tuning_free()


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(method: str, gradients: int, rate: Any, bits: Any, params: Any) -> jax.Array:
    """The final loss without rounding, and the share of updates with a rejection."""
    tx = optimizer(method, rate, gradients)

    def step(carry: Any) -> Any:
        params, state, spent, count = carry
        grads = jax.grad(loss)(params, bits)
        move, state = tx.update(grads, state, params, grad=grads, value_fn=loss, bits=bits)
        spent = optax.tree.get(state, "gradient_evaluations", spent + 1)
        move = jax.tree.map(lambda x: jnp.where(spent <= gradients, x, 0), move)
        return optax.apply_updates(params, move), state, spent, count + 1

    first = params, tx.init(params), jnp.int32(0), jnp.int32(0)
    params, state, _, count = jax.lax.while_loop(lambda c: c[2] < gradients, step, first)
    rejections = optax.tree.get(state, "rejections", 0)
    return jnp.array([loss(params, BITS["float32"]), rejections / count])


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("seeds", "gradients")
    points = starts(options.seed, options.seeds)
    grids = {"Adam": _ADAM_RATES, "srkcd_adaptive": _ADAPTIVE_RATES, "srkcd_tuning_free": (None,)}

    def tuned(method: str, bits: int) -> Record:
        tried = []
        for rate in grids[method]:
            ends = [train(method, options.gradients, rate, bits, start) for start in points]
            losses, rejected = np.transpose(ends)
            tried.append({"learning_rate": rate, "losses": losses, "rejected": rejected})
        return min(tried, key=lambda found: np.median(results.floats(found["losses"])))

    found = {m: {name: tuned(m, bits) for name, bits in BITS.items()} for m in grids}
    pinn = {
        method: {
            name: np.array([solve(method, bits, x) for x in points]) for name, bits in BITS.items()
        }
        for method in PINN_METHODS
    }
    return results.settings_of(options), {"methods": found, "pinn": pinn}


def report(record: Record, out: Path) -> None:
    def cell(method: str, found: Record) -> str:
        rejected = "" if method == "Adam" else f" ({np.median(found['rejected']):.1%})"
        return f"{np.median(results.floats(found['losses'])):.1e}{rejected}"

    methods = record["results"]["methods"]
    rows = [[method, *(cell(method, methods[method][name]) for name in BITS)] for method in methods]
    print(console.table(["loss (updates with a rejection)", *BITS], rows))
    if pinn := record["results"].get("pinn"):
        medians = {
            m: [np.median([results.floats(x) for x in pinn[m][n]], axis=0) for n in BITS]
            for m in pinn
        }
        rows = [[m, *(f"{e:.1e} ({g:.2f})" for e, g in found)] for m, found in medians.items()]
        print("\n" + console.table(["error (gradients an update)", *BITS], rows))


SCRIPT = cli.Script("precision", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()

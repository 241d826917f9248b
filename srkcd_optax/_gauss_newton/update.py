"""One update of `srkcd_gauss_newton`, as the manual writes it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import replicas
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._gauss_newton import chain, local, metric, scaling, schedule, search, stages
from srkcd_optax._gauss_newton.incoming import Incoming, explain
from srkcd_optax._gauss_newton.residuals import Residuals, flatten, unflatten, unflatten_each
from srkcd_optax._gauss_newton.sketch import Sketch
from srkcd_optax._stages import trees


class Memory(NamedTuple):
    """What one update hands to the next. `GaussNewtonState` describes it."""

    sizes: Vector
    last: Vector
    radius: jax.Array
    streak: jax.Array


class Step(NamedTuple):
    move: Vector
    memory: Memory
    stages: jax.Array
    evaluations: jax.Array  # of the residuals
    sweeps: int  # of derivatives through the batch
    rejected: jax.Array
    skipped: jax.Array


def run(
    objective: Objective,
    residuals: Residuals,
    incoming: Incoming,
    old: Memory,
    count: jax.Array,
    total_steps: jax.Array,
    max_stages: jax.Array,
) -> Step:
    """Steps are numbered as in the manual."""
    params, dtype, axis_name = incoming.params, residuals.dtype, residuals.axis_name
    epsilon, last, had_rest = trees.epsilon(dtype), flatten(old.last, dtype), old.streak < 0

    # 1. The Jacobian, and the sizes. Over `length`, the gradient stays within range.
    sketch = Sketch(residuals, count)
    jacobian = sketch.jacobian()
    length = trees.invertible(replicas.mean(trees.norm(residuals.first), axis_name))
    slope = jnp.where(incoming.free, 2 * residuals.pull(residuals.first / length), 0)
    sizes = scaling.advance_sizes(old.sizes, objective, unflatten(slope, objective.start))
    sigma = jnp.where(incoming.free, scaling.flat_sizes(sizes, dtype), 0)
    lengths = scaling.column_lengths(jacobian, sigma)
    probes = local.probe(residuals, incoming.spacing, last)

    # What the chain has added becomes one more residual for each parameter.
    error = replicas.mean(trees.norm(probes.error), axis_name) / len(jacobian) ** 0.5
    added = explain(incoming, length * slope, 2 * error * trees.norm(lengths), sigma, had_rest)
    guess = chain.review(added, incoming.update, sigma, jnp.sign(last), old.radius, had_rest)
    slopes, values = chain.rows(added, params, sigma, guess.radius)
    loss = local.Loss(residuals, slopes, values)
    gradient = sigma * slope * (length / loss.unit) / 2 + slopes * loss.chain

    # 2. Rounding and noise.
    rounding = loss.rounding(probes.error)
    rise = loss.start - loss.after(trees.ratio(-last, sigma), probes.back)
    wariness = schedule.advance_wariness(_signed(old.streak, had_rest), rise, rounding)
    plan = schedule.plan(count, total_steps, wariness)
    aim = plan.aim * added.share

    # 3. The factor. Its columns are scaled so that its shift and the chain's rows add up to I.
    columns = scaling.columns(lengths, slopes)
    usable = jnp.isfinite(loss.start + columns.usual) & jnp.all(jnp.isfinite(incoming.update))
    can_move = usable & jnp.any(gradient != 0)
    misfit = loss.unit * jnp.sqrt(loss.start / columns.live)
    base, floor = jnp.where(guess.steers, misfit, columns.usual), epsilon * columns.usual
    radius = jnp.where(guess.steers, guess.radius, old.radius)
    level = trees.invertible(jnp.maximum(base / radius, floor))
    diagonal = columns.diagonal / (level * 2**search.MIDDLE)
    shifted = 1 / (1 + (slopes * diagonal) ** 2)
    diagonal *= jnp.sqrt(shifted)
    factored = metric.factored(residuals, sketch, jacobian, sigma * diagonal)

    # 4. The directions for all shifts.
    direction = factored.direction(aim * loss.own, aim * slopes * diagonal * loss.chain)
    rungs, reach = stages.ladder(factored, direction, shifted), diagonal * loss.unit

    # 5 and 6. The search.
    def at(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        change = residuals.at(sigma * (reach * x)) - residuals.first
        return loss.after(reach * x, change, aim), change / loss.unit

    def is_long(x: jax.Array) -> jax.Array:
        relative = trees.ratio(sigma, jnp.maximum(sigma, jnp.abs(params))) * (reach * x)
        return jnp.sum(relative**2) > factored.long**2 * columns.live

    model = search.Model(
        at,
        is_long,
        loss=aim**2 * loss.start,
        slope=aim * gradient * diagonal,
        rounding=aim * rounding,
        lengths=lengths * diagonal,
    )
    orders = plan.orders(level, floor, jnp.where(can_move, max_stages, 0))
    found = search.run(model, factored, rungs, orders)

    # 7. The next shift.
    moves = jnp.isfinite(found.best.loss)
    level = plan.next_level(level, found.depth, orders.deepest, misfit)
    radius = jnp.where(guess.steers & moves, radius, jnp.maximum(base / level, epsilon**2))
    streak = _signed(wariness, guess.steers | (had_rest & added.clipped))
    flats = [jnp.where(moves, sigma * (reach * found.best.move), 0), flatten(sizes, dtype)]
    move, sizes = unflatten_each(flats, objective.start)
    memory = trees.select(can_move, Memory(sizes, move, radius, streak), old)
    evaluations, sweeps = found.stages + 1 + len(probes), sketch.sweeps + factored.sweeps
    return Step(move, memory, found.stages, evaluations, sweeps, can_move & ~moves, ~usable)


def _signed(count: jax.Array, is_negative: jax.Array) -> jax.Array:
    """Takes m to -1 - m, and back."""
    return jnp.where(is_negative, -1 - count, count)

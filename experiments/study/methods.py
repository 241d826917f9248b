"""The optimizers under study, and what a step of each costs."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import optax

import srkcd_optax as so
from experiments.common.soap import soap

PLAIN_STAGES = 5
PLAIN_DAMPING = 1.0
LONG_MEMORY = 100  # of L-BFGS
_WARM_UP = 0.02  # of the budget


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """An optimizer with everything fixed but its learning rate.

    Attributes:
      method: the name that results are grouped under.
      detail: what sets it apart from the method's other variants.
      build: `build(learning_rate, budget)` gives the transformation.
      first_rate: maps the top curvature at the start to where the search for a
        learning rate begins. None if there is nothing to tune.
      spent: `spent(before, state)` is the total of gradients after a step.
      reuses_gradient: whether the state holds the next step's gradient.
      survey: exponents of 2 that are tried as learning rates wherever the best lies.
      budget: `budget(learning_rate, problem's budget)` is what a run may spend.
    """

    method: str
    detail: str
    build: Callable[[Any, int], Any]
    first_rate: Callable[[float], float] | None = None
    spent: Callable[[Any, Any], Any] = lambda before, state: before + 1
    reuses_gradient: bool = False
    survey: tuple[int, ...] = ()
    budget: Callable[[Any, int], Any] = lambda rate, whole: whole

    @property
    def name(self) -> str:
        return f"{self.method} {self.detail}".strip()


def own_count(before: Any, state: Any) -> Any:
    return optax.tree.get(state, "gradient_evaluations")


def _line_search_count(before: Any, state: Any) -> Any:
    return before + (before == 0) + optax.tree.get(state, "num_linesearch_steps")


def _with_and_without_decay(
    method: str, detail: str, factory: Callable[[Any], Any], first_rate: Any, cost: int = 1
) -> list[Variant]:
    def constant(rate: Any, budget: int) -> Any:
        return factory(rate)

    def cosine(rate: Any, budget: int) -> Any:
        shape = optax.cosine_decay_schedule(1.0, max(budget // cost, 1))
        return factory(lambda count: rate * shape(count))

    return [
        Variant(method, f"{detail} {b.__name__}".strip(), b, first_rate, lambda n, _: n + cost)
        for b in (constant, cosine)
    ]


def _nesterov(momentum: float) -> list[Variant]:
    return _with_and_without_decay(
        "Nesterov",
        str(momentum),
        lambda rate: optax.sgd(rate, momentum, nesterov=True),
        lambda curvature: 0.25 / curvature,
    )


def warmed_up(method: str, detail: str, factory: Callable[[Any], Any]) -> Variant:
    """With a linear warm-up and cosine decay."""

    def build(rate: Any, budget: int) -> Any:
        shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, int(_WARM_UP * budget), budget)
        return factory(lambda count: rate * shape(count))

    return Variant(method, detail, build, lambda _: 2**-7)


def soaps(betas: Iterable[tuple[float, float]], interval: int) -> list[Variant]:
    tuned = functools.partial(soap, interval=interval, rotate_vectors=True)
    return [
        warmed_up("SOAP", f"{b1} {b2}", functools.partial(tuned, b1=b1, b2=b2)) for b1, b2 in betas
    ]


def _lbfgs(detail: str, **options: Any) -> Variant:
    return Variant(
        "L-BFGS", detail, lambda *_: optax.lbfgs(**options), None, _line_search_count, True
    )


def tuning_free(method: str = "srkcd_tuning_free", **options: Any) -> Variant:
    return Variant(method, "", lambda *_: so.srkcd_tuning_free(**options), spent=own_count)


def kronecker_within(budget: Any, **options: Any) -> optax.GradientTransformationExtraArgs:
    """`srkcd_kronecker` for a budget of gradients. Its steps' cost so far sets their total."""

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> Any:
        rate = jnp.maximum(state.count, 1) / jnp.maximum(state.gradient_evaluations, 1)
        tx = so.srkcd_kronecker(rate * budget, **options)
        return tx.update(updates, state, params, **extra_args)

    return optax.GradientTransformationExtraArgs(so.srkcd_kronecker(budget, **options).init, update)


def kronecker(**options: Any) -> Variant:
    return Variant(
        "srkcd_kronecker", "", lambda _, n: kronecker_within(n, **options), spent=own_count
    )


def ablations() -> list[Variant]:
    """`srkcd_tuning_free` with one ingredient taken out or changed."""
    return [
        tuning_free("no preconditioner", precondition=False),
        tuning_free("no momentum", momentum=False),
        tuning_free("no noise detection", detect_noise=False),
        tuning_free("one stage", max_stages=1),
        tuning_free("damping 0.01", damping=0.01),
        tuning_free("damping 1", damping=1.0),
    ]


def variants(full_batch: bool) -> list[Variant]:
    """Everything that runs on a problem."""
    found = [
        *_with_and_without_decay("SGD", "", optax.sgd, lambda curvature: 1 / curvature),
        *_nesterov(0.9),
        *_with_and_without_decay("Adam", "", optax.adam, lambda _: 2**-7),
        Variant("Prodigy", "", lambda *_: optax.contrib.prodigy()),
        *_with_and_without_decay(
            "srkcd",
            "",
            lambda rate: so.srkcd(rate, PLAIN_STAGES, PLAIN_DAMPING),
            lambda curvature: 4 / curvature,
            cost=PLAIN_STAGES,
        ),
        Variant(
            "srkcd_adaptive",
            "",
            lambda rate, _: so.srkcd_adaptive(rate),
            lambda curvature: (64 if full_batch else 2) / curvature,
            own_count,
            survey=(-7, -3, 0, 3, 5, 7),
        ),
        tuning_free(),
        kronecker(),
    ]
    if not full_batch:
        return [*found, *soaps(((0.9, 0.99), (0.95, 0.95)), interval=10)]
    return [
        *found,
        *_nesterov(0.99),
        *_nesterov(0.999),
        *soaps(((0.95, 0.95), (0.99, 0.99)), interval=2),
        _lbfgs(""),
        _lbfgs(str(LONG_MEMORY), memory_size=LONG_MEMORY),
    ]

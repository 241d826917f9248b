"""The optimizers that meet on the equations."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import optax

from experiments.pinns import quasi_newton
from experiments.study import methods
from experiments.study.methods import Variant, kronecker_within, own_count, warmed_up

_SOAP_INTERVAL = 2
_SOAP_BETAS = ((0.95, 0.95), (0.98, 0.95), (0.98, 0.99), (0.99, 0.99))
_ADAM_SHARES = (0.025, 0.25, 0.75)  # of the budget, before L-BFGS
_RADIUS = 0.01  # the default


def adam() -> list[Variant]:
    return [
        warmed_up("Adam", f"{b1} {b2}", functools.partial(optax.adam, b1=b1, b2=b2))
        for b1, b2 in ((0.9, 0.999), (0.98, 0.99))
    ]


def muon() -> list[Variant]:
    return [
        warmed_up("Muon", str(beta), functools.partial(optax.contrib.muon, beta=beta))
        for beta in (0.95, 0.98)
    ]


def soaps() -> list[Variant]:
    return methods.soaps(_SOAP_BETAS, _SOAP_INTERVAL)


def adam_then_lbfgs() -> list[Variant]:
    def variant(share: float) -> Variant:
        def build(rate: Any, budget: int) -> Any:
            return quasi_newton.adam_then_lbfgs(rate, int(share * budget))

        return Variant("Adam, then L-BFGS", str(share), build, lambda _: 2**-8, own_count, True)

    return [variant(share) for share in _ADAM_SHARES]


def broyden() -> list[Variant]:
    return [Variant("SSBroyden", "", lambda *_: quasi_newton.self_scaled_broyden())]


def tuning_free() -> list[Variant]:
    return [methods.tuning_free()]


def kronecker() -> list[Variant]:
    return [methods.kronecker()]


def shortened() -> Variant:
    """`srkcd_kronecker` on a share of the budget, which takes the learning rate's place."""
    return dataclasses.replace(
        methods.kronecker(), detail="shortened", budget=lambda share, n: jnp.ceil(share * n)
    )


def overrun() -> list[Variant]:
    def build(_: Any, budget: int) -> Any:
        return kronecker_within(max(budget // 10, 1))

    return [Variant("a tenth as total_steps", "", build, spent=own_count)]


def ablations() -> list[Variant]:
    """`srkcd_kronecker` with one part changed. The rate is a factor on its radius."""

    def variant(method: str, detail: str = "", stretch: float = 1.0, **options: Any) -> Variant:
        def build(rate: Any, budget: int) -> Any:
            return kronecker_within(stretch * budget, radius=_RADIUS * rate, **options)

        return Variant(method, detail, build, lambda _: 1.0, own_count)

    return [
        *(
            variant(method, str(momentum), max_stages=stages, momentum=momentum)
            for method, stages in (("4 stages", 4), ("1 stage", 1))
            for momentum in (0.97, 0.985)
        ),
        variant("no sketch", rank=0),
        variant("no bases", max_side=0),
        variant("exponent 0.5", exponent=0.5),
        variant("no momentum", momentum=0.0),
        variant("no decay", stretch=1e3),
    ]

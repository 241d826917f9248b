"""The optimizers that meet on the equations."""

import functools
from collections.abc import Callable
from typing import Any

import optax

from experiments.common.soap import soap
from experiments.pinns import quasi_newton
from experiments.study.methods import Variant, kronecker, own_count, tuning_free

_WARM_UP = 0.02  # of the budget
_SOAP_INTERVAL = 2
_SOAP_BETAS = ((0.95, 0.95), (0.98, 0.95), (0.98, 0.99), (0.99, 0.99))
_ADAM_SHARES = (0.025, 0.25, 0.75)  # of the budget, before L-BFGS


def _scheduled(method: str, detail: str, factory: Callable[[Any], Any]) -> Variant:
    """With a linear warm-up and cosine decay."""

    def build(rate: Any, budget: int) -> Any:
        warm_up = int(_WARM_UP * budget)
        shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, warm_up, budget)
        return factory(lambda count: rate * shape(count))

    return Variant(method, detail, build, lambda _: 2**-7)


def adam() -> list[Variant]:
    return [
        _scheduled("Adam", f"{b1} {b2}", functools.partial(optax.adam, b1=b1, b2=b2))
        for b1, b2 in ((0.9, 0.999), (0.98, 0.99))
    ]


def muon() -> list[Variant]:
    return [
        _scheduled("Muon", str(beta), functools.partial(optax.contrib.muon, beta=beta))
        for beta in (0.95, 0.98)
    ]


def soaps() -> list[Variant]:
    tuned = functools.partial(soap, interval=_SOAP_INTERVAL, rotate_vectors=True)
    return [
        _scheduled("SOAP", f"{b1} {b2}", functools.partial(tuned, b1=b1, b2=b2))
        for b1, b2 in _SOAP_BETAS
    ]


def adam_then_lbfgs() -> list[Variant]:
    def variant(share: float) -> Variant:
        def build(rate: Any, budget: int) -> Any:
            return quasi_newton.adam_then_lbfgs(rate, int(share * budget))

        return Variant("Adam, then L-BFGS", str(share), build, lambda _: 2**-8, own_count, True)

    return [variant(share) for share in _ADAM_SHARES]


def broyden() -> list[Variant]:
    return [Variant("SSBroyden", "", lambda *_: quasi_newton.self_scaled_broyden())]


def ours() -> list[Variant]:
    return [tuning_free(), kronecker()]

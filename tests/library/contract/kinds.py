"""Every transformation that the library offers, with a way to predict it."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import optax
import pytest

import srkcd_optax as so
from tests import references, support

RATE, STAGES = 0.3, 3


@dataclasses.dataclass(frozen=True)
class Kind:
    factory: Callable
    arguments: dict
    textbook_step: Callable | None = None
    updates_per_step: int = 1

    def __str__(self):
        return self.factory.__name__

    def build(self, **options):
        return self.factory(**{**self.arguments, **options})

    def expected(self, loss, params, steps):
        """The parameters after some steps of the textbook formula.

        The optimizers that choose their steps have none. They are run in the plainest
        way, which their own tests compare with closed forms.
        """
        if self.textbook_step is None:
            return support.train(self.build(), loss, params, steps)[0]
        gradient = jax.jit(lambda params: optax.tree.conj(jax.grad(loss)(params)))
        for _ in range(steps):
            params = self.textbook_step(gradient, params)
        return params

    def train(self, loss, params, steps, tx=None, **options):
        tx = self.build() if tx is None else tx
        return support.train(tx, loss, params, steps * self.updates_per_step, **options)[0]


_three_term = functools.partial(references.three_term_step, rate=RATE, stages=STAGES)
SRKCD = Kind(so.srkcd, {"learning_rate": RATE, "stages": STAGES}, _three_term)
STAGEWISE = Kind(so.srkcd_stagewise, SRKCD.arguments, _three_term, STAGES)
RUNGE_KUTTA = Kind(
    so.runge_kutta,
    {"learning_rate": RATE, "tableau": so.tableaus.rk4()},
    functools.partial(references.rk4_step, rate=RATE),
)
ADAPTIVE = Kind(so.srkcd_adaptive, {"learning_rate": 1.0})
TUNING_FREE = Kind(so.srkcd_tuning_free, {})
KRONECKER = Kind(so.srkcd_kronecker, {"total_steps": 300})
GAUSS_NEWTON = Kind(so.srkcd_gauss_newton, {"total_steps": 300})

WHOLE_STEP = (SRKCD, RUNGE_KUTTA, ADAPTIVE, TUNING_FREE, KRONECKER)
ALL = (*WHOLE_STEP, STAGEWISE)  # those for any loss
ON_SQUARES = (*ALL, GAUSS_NEWTON)


def _cases(kinds, slow=(ADAPTIVE, TUNING_FREE)):
    """The automatic optimizers are slow to compile, so `make test` takes only one of them."""
    cases = [support.slow(kind) if kind in slow else kind for kind in kinds]
    return pytest.mark.parametrize("kind", cases, ids=str)


every_kind, whole_step_kinds = _cases(ALL), _cases(WHOLE_STEP)
every_kind_on_squares = _cases(ON_SQUARES)
# These leave all three to `make test-all`, which CI runs.
_AUTOMATIC = (ADAPTIVE, TUNING_FREE, KRONECKER)
every_kind_briefly, whole_step_kinds_briefly = (
    _cases(ALL, _AUTOMATIC),
    _cases(WHOLE_STEP, _AUTOMATIC),
)
every_kind_on_squares_briefly = _cases(ON_SQUARES, _AUTOMATIC)

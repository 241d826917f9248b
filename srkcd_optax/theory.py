"""The objects of the paper's convergence proof, in NumPy's float64.

They describe `srkcd` (through `tableaus.rkc`) and `runge_kutta` on untransformed
gradients. The proof does not use the Chebyshev structure, so the steps that it
admits are far shorter than those that `stability` allows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax.tableaus import Tableau, check_tableau

__all__ = [
    "Assumptions",
    "Conditions",
    "conditions",
    "descent_coefficient",
    "error_bound",
    "max_learning_rate",
    "schedule",
    "stage_polynomials",
]

_ROUNDING = 1e-9


@dataclasses.dataclass(frozen=True)
class Assumptions:
    """What the proof assumes of the objective F and the batch gradient g.

    Attributes:
      lipschitz: L, a Lipschitz constant of ∇F and of every g.
      convexity: c, F's strong convexity constant. Only `error_bound` needs it.
      alignment: μ, with <∇F, E g> >= μ |∇F|². It is 1 for unbiased gradients.
      noise: M, with E |g|² <= M + M_G |∇F|².
      noise_growth: M_G in the same inequality; at least μ².
    """

    lipschitz: float
    convexity: float | None = None
    alignment: float = 1.0
    noise: float = 0.0
    noise_growth: float = 1.0

    def __post_init__(self) -> None:
        for name in ("lipschitz", "alignment", "noise_growth"):
            hyper.check_positive(name, getattr(self, name))
        hyper.check_non_negative("noise", self.noise)
        if self.noise_growth < self.alignment**2:
            raise ValueError(
                f"noise_growth ({self.noise_growth}) must be at least alignment squared "
                f"({self.alignment**2}). Raise it."
            )
        if self.convexity is not None:
            hyper.check_positive("convexity", self.convexity)
            if self.convexity > self.lipschitz:
                raise ValueError(
                    f"convexity ({self.convexity}) cannot exceed lipschitz ({self.lipschitz}): "
                    "they bound the curvature from below and from above."
                )


class Conditions(NamedTuple):
    """Which of the paper's conditions a tableau meets. True if it meets both.

    Attributes:
      consistent: (i), the weights sum to 1.
      bounded: (ii), no row's absolute values sum to more than 1.
      failures: a description of each condition that fails.
    """

    consistent: bool
    bounded: bool
    failures: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.consistent and self.bounded


def _absolute_rows(tableau: Tableau) -> np.ndarray:
    check_tableau(tableau)
    return np.abs(np.vstack([tableau.a, tableau.b]))


def conditions(tableau: Tableau) -> Conditions:
    """Checks the two conditions that the proof puts on the coefficients.

    Examples:
      >>> from srkcd_optax import tableaus
      >>> bool(conditions(tableaus.rkc(5)))
      True
      >>> conditions(tableaus.Tableau([[0, 0], [2, 0]], [0.75, 0.25])).failures
      ('(ii): the absolute values in row 1 sum to 2, which is more than 1',)
    """
    sums = _absolute_rows(tableau).sum(axis=1)
    total, worst = tableau.b.sum(), int(sums.argmax())
    consistent, bounded = bool(abs(total - 1) <= _ROUNDING), bool(sums[worst] <= 1 + _ROUNDING)
    failures = []
    if not consistent:
        failures.append(f"(i): the weights sum to {total:.12g}, not to 1")
    if not bounded:
        row = "the weights" if worst == tableau.stages else f"row {worst}"
        failures.append(
            f"(ii): the absolute values in {row} sum to {sums[worst]:.12g}, which is more than 1"
        )
    return Conditions(consistent, bounded, tuple(failures))


def stage_polynomials(tableau: Tableau, learning_rate: float, lipschitz: float) -> np.ndarray:
    """P_0(α) to P_s(α), where P_0 = 0 and P_n = α + αL Σ_i |a_{n,i}| P_{i-1}.

    Stage n lies within P_n(α) |g(w_0)| of the start of the step.

    Examples:
      >>> from srkcd_optax import tableaus
      >>> stage_polynomials(tableaus.heun(), 0.5, lipschitz=1.0).tolist()
      [0.0, 0.5, 0.625]
    """
    if not (result := conditions(tableau)):
        raise ValueError(
            f"The proof does not cover this tableau. It fails {' and '.join(result.failures)}."
        )
    hyper.check_non_negative("learning_rate", learning_rate)
    hyper.check_positive("lipschitz", lipschitz)
    rate, values = float(learning_rate), np.zeros(tableau.stages + 1)
    for n, row in enumerate(_absolute_rows(tableau)[1:], 1):
        values[n] = rate + rate * lipschitz * (row[:n] @ values[:n])
    return values


def _second_order(tableau: Tableau, learning_rate: float, lipschitz: float) -> float:
    """L (Σ_i |b_i| P_{i-1}² + P_s² / 2), the weight of E |g|² in the one-step bound."""
    values = stage_polynomials(tableau, learning_rate, lipschitz)
    return float(lipschitz * (np.abs(tableau.b) @ values[:-1] ** 2 + values[-1] ** 2 / 2))


def descent_coefficient(tableau: Tableau, learning_rate: float, assumptions: Assumptions) -> float:
    """Q(α): apart from noise, a step changes F by at most Q(α) |∇F|² on average."""
    lipschitz = assumptions.lipschitz
    return float(
        assumptions.noise_growth * _second_order(tableau, learning_rate, lipschitz)
        + learning_rate**2 * lipschitz * np.abs(tableau.b).sum() / 4
        - learning_rate * assumptions.alignment
    )


def _is_admitted(tableau: Tableau, learning_rate: float, assumptions: Assumptions) -> bool:
    target = -learning_rate * assumptions.alignment / 2
    return descent_coefficient(tableau, learning_rate, assumptions) < target


def max_learning_rate(tableau: Tableau, assumptions: Assumptions) -> float:
    """The largest α that the proof admits, which asks for Q(α) < -αμ/2.

    Examples:
      >>> from srkcd_optax import tableaus
      >>> round(max_learning_rate(tableaus.euler(), Assumptions(lipschitz=1.0)), 6)
      0.666667
    """
    # Q(α)/α rises with α, and its last term alone rules out `high`.
    low, high = 0.0, 2 * assumptions.alignment / assumptions.lipschitz
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if _is_admitted(tableau, middle, assumptions) else (low, middle)
    return low


def schedule(beta: float, gamma: float) -> Callable[[Any], Any]:
    """The learning rate β / (k + γ). The paper's k starts at 1, and Optax's count at 0.

    Examples:
      >>> schedule(beta=2.0, gamma=3.0)(0)
      0.5
    """
    hyper.check_positive("beta", beta)
    hyper.check_positive("gamma", gamma)

    def learning_rate(count: Any) -> Any:
        steps = count.astype(float) if hasattr(count, "astype") else count
        return beta / (steps + 1 + gamma)

    return learning_rate


def error_bound(
    k: Any,
    tableau: Tableau,
    assumptions: Assumptions,
    *,
    beta: float,
    gamma: float,
    initial_error: float,
) -> Any:
    """The bound ν / (k + γ) on E F(w_k) - F(w_*), under `schedule(beta, gamma)`.

    ν is the larger of (γ + 1) times the initial error and:

        L M (Σ_i |b_i| P_{i-1}(β)² + P_s(β)² / 2) / (βμc - 1)

    The paper's theorem has L on the last term only. The one-step bound that its
    proof rests on has L on both, and so does this.

    Args:
      k: a number or an array, from 1. w_1 is the start, so w_k follows k - 1 steps.
      tableau: the method.
      assumptions: the problem's constants, with `convexity`.
      beta: β, above 1 / (cμ).
      gamma: γ, so large that β / (1 + γ) is at most `max_learning_rate`.
      initial_error: F(w_1) - F(w_*).

    Raises:
      ValueError: if a hypothesis of the theorem is violated.
    """
    first_rate = schedule(beta, gamma)(0)
    hyper.check_non_negative("initial_error", initial_error)
    if not np.all(np.asarray(k) >= 1):
        raise ValueError("k counts from 1, where w_1 is the start. Add 1 to Optax's count.")
    if assumptions.convexity is None:
        raise ValueError("The bound needs strong convexity. Give Assumptions a convexity.")
    product = assumptions.alignment * assumptions.convexity
    if beta * product <= 1:
        raise ValueError(
            f"beta must exceed 1 / (convexity * alignment) = {1 / product:.6g}, but is {beta}."
        )
    if not _is_admitted(tableau, first_rate, assumptions):
        largest = max_learning_rate(tableau, assumptions)
        raise ValueError(
            f"The first learning rate is {first_rate:.6g}, but the proof admits at most "
            f"{largest:.6g}. Raise gamma above {beta / largest - 1:.6g}."
        )
    nu = (gamma + 1) * initial_error
    if assumptions.noise > 0:
        weight = _second_order(tableau, beta, assumptions.lipschitz)
        nu = max(nu, assumptions.noise * weight / (beta * product - 1))
    return nu / (np.asarray(k, np.float64) + gamma)

"""Butcher tableaus of explicit Runge-Kutta methods."""

import dataclasses
from typing import Any

import numpy as np

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._stages.coefficients import stage_coefficients
from srkcd_optax._stages.loops import is_traced

__all__ = ["Tableau", "euler", "heun", "midpoint", "rk4", "rkc"]


def _frozen_array(name: str, values: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"A tableau's {name} must be a rectangular array of real numbers that are not "
            "traced. Fill short rows up with zeros."
        ) from error
    if not np.all(np.isfinite(array)):
        raise ValueError(f"A tableau's {name} must be finite, but is {array.tolist()}.")
    array.flags.writeable = False
    return array


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Tableau:
    """An explicit Runge-Kutta method with s stages.

    Gradient i is taken at w - α Σ_j a[i, j] g_j, and the step ends at
    w - α Σ_i b[i] g_i. The paper's a_{n,i} is a[n, i-1], with b as row s.

    Attributes:
      a: an s by s matrix that is zero on and above the diagonal.
      b: the s weights.

    Examples:
      >>> Tableau(a=[[0, 0], [2 / 3, 0]], b=[1 / 4, 3 / 4]).stages
      2
    """

    a: np.ndarray
    b: np.ndarray

    def __init__(self, a: Any, b: Any) -> None:
        a, b = _frozen_array("a", a), _frozen_array("b", b)
        if b.ndim != 1 or b.size == 0 or a.shape != (b.size, b.size):
            raise ValueError(
                "A tableau with s >= 1 stages needs a of shape (s, s), its first row zero, "
                f"and b of shape (s,), but the shapes are {a.shape} and {b.shape}."
            )
        if np.any(np.triu(a)):
            row, column = np.argwhere(np.triu(a))[0]
            raise ValueError(
                f"The tableau is implicit: a[{row}, {column}] is {a[row, column]}. Only explicit "
                "methods are supported, whose a is zero on and above the diagonal."
            )
        object.__setattr__(self, "a", a)
        object.__setattr__(self, "b", b)

    @property
    def stages(self) -> int:
        """The gradients that a step takes."""
        return self.b.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tableau) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[float, ...]:
        return (*self.a.flat, *self.b.flat)


def check_tableau(tableau: Any) -> None:
    if not isinstance(tableau, Tableau):
        raise TypeError(
            f"tableau must be a tableaus.Tableau, but is a {type(tableau).__name__}. "
            "Pass tableaus.rk4(), with the parentheses, or tableaus.Tableau(a, b)."
        )


def euler() -> Tableau:
    """The explicit Euler method, which is SGD. Order 1."""
    return Tableau([[0]], [1])


def midpoint() -> Tableau:
    """The explicit midpoint method. Order 2."""
    return Tableau([[0, 0], [1 / 2, 0]], [0, 1])


def heun() -> Tableau:
    """Heun's method. Order 2."""
    return Tableau([[0, 0], [1, 0]], [1 / 2, 1 / 2])


def rk4() -> Tableau:
    """The classical Runge-Kutta method. Order 4."""
    return Tableau(np.diag([1 / 2, 1 / 2, 1], k=-1), [1 / 6, 1 / 3, 1 / 3, 1 / 6])


def rkc(stages: int, damping: float = 0.01) -> Tableau:
    """The method of `srkcd` in Runge-Kutta form. Order 1.

    Use it for analysis. `runge_kutta` has to store every stage's gradient, where
    `srkcd` takes the same steps in constant memory.

    Examples:
      >>> rkc(3).b.round(4).tolist()
      [0.3333, 0.4441, 0.2226]
    """
    if is_traced(stages) or is_traced(damping):
        raise TypeError("A tableau cannot be traced. srkcd takes traced stages and damping.")
    hyper.check_stages(stages)
    hyper.check_non_negative("damping", damping)
    count = int(stages)
    momentum, weight = stage_coefficients(np.arange(1.0, count + 1), float(count), float(damping))
    # Entry i of a row is the weight of gradient i.
    rows, increment = np.zeros((count + 1, count)), np.zeros(count)
    for j in range(count):
        increment *= momentum[j]
        increment[j] = weight[j]
        rows[j + 1] = rows[j] + increment
    return Tableau(rows[:-1], rows[-1])

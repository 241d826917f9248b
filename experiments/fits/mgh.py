"""The 35 sums of squares of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), in their order.

Where they leave the size open, it is one for which they give the minimum.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin

FACTORS = (1, 10, 100)
_RELATIVE, _ABSOLUTE = 1e-5, 1e-12  # the minima are published to six digits

_Residuals = Callable[[jax.Array], Any]


class Problem(NamedTuple):
    """`function` gives any tree of residuals. `minima` has the sums of squares, least first."""

    function: _Residuals
    start: Sequence[float] | np.ndarray
    minima: tuple[float, ...] = (0.0,)

    @property
    def starts(self) -> np.ndarray:
        """A row for each factor. As in the paper, a start of zeros is followed by tens."""
        start = np.array(self.start, float)
        return np.array([start, *(f * (start if start.any() else start + 1) for f in FACTORS[1:])])

    def residuals(self, x: jax.Array) -> jax.Array:
        return jnp.hstack(jax.tree.leaves(self.function(x)))

    def is_solved(self, loss: Any) -> Any:
        """Whether a sum of squares is that of the least minimum, or of a well-known local one."""
        near = np.isclose(np.asarray(loss)[..., None], self.minima, _RELATIVE, _ABSOLUTE)
        return near.any(axis=-1)


def _numbers(text: str) -> np.ndarray:
    return np.array(text.split(), float)


def _to(last: int) -> np.ndarray:
    return np.arange(1.0, last + 1)


_BARD = _numbers("14 18 22 25 29 32 35 39 37 58 73 96 134 210 439") / 100
_GAUSSIAN = _numbers("9 44 175 540 1295 2420 3521 3989 3521 2420 1295 540 175 44 9") / 1e4
_MEYER = _numbers(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)
_KOWALIK = _numbers("1957 1947 1735 1600 844 627 456 342 323 235 246") / 1e4
_KOWALIK_AT = _numbers("4 2 1 0.5 0.25 0.167 0.125 0.1 0.0833 0.0714 0.0625")
_OSBORNE_1 = 1e-3 * _numbers(
    "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478 "
    "467 457 448 438 431 424 420 414 411 406"
)
_OSBORNE_2 = 1e-3 * _numbers(
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 "
    "694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 "
    "708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"
)
_INNER = _to(10) / 11  # the points of the two discretised equations


def _rosenbrock(x: jax.Array) -> Any:
    return 10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]


def _freudenstein_roth(x: jax.Array) -> Any:
    a, b = x
    return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b


def _beale(x: jax.Array) -> Any:
    return [y - x[0] * (1 - x[1] ** i) for i, y in enumerate((1.5, 2.25, 2.625), 1)]


def _helical_valley(x: jax.Array) -> Any:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + (x[0] < 0) / 2
    return 10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]


def _bard(x: jax.Array) -> Any:
    u, v = _to(15), 16 - _to(15)
    return _BARD - x[0] - u / (v * x[1] + np.minimum(u, v) * x[2])


def _gaussian(x: jax.Array) -> Any:
    return x[0] * exp(-x[1] * (4 - _to(15) / 2 - x[2]) ** 2 / 2) - _GAUSSIAN


def _gulf(x: jax.Array) -> Any:
    t = _to(10) / 100
    return exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def _box(x: jax.Array) -> Any:
    t = _to(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _powell_singular(x: jax.Array) -> Any:
    a, b, c, d = x.reshape(-1, 4).T
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


def _wood(x: jax.Array) -> Any:
    a, b, c, d = x
    coupling = 10**0.5 * (b + d - 2), (b - d) / 10**0.5
    return 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, coupling


def _kowalik_osborne(x: jax.Array) -> Any:
    u = _KOWALIK_AT
    return _KOWALIK - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def _brown_dennis(x: jax.Array) -> Any:
    t = _to(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _osborne_1(x: jax.Array) -> Any:
    t = 10 * np.arange(33.0)
    return _OSBORNE_1 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def _biggs(x: jax.Array) -> Any:
    t = _to(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def _osborne_2(x: jax.Array) -> Any:
    t = np.arange(65.0) / 10
    peaks = exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return _OSBORNE_2 - x[0] * exp(-t * x[4]) - peaks


def _watson(x: jax.Array) -> Any:
    t = _to(29) / 29
    value, slope = jnp.polyval(x[::-1], t), jnp.polyval(jnp.polyder(x[::-1]), t)
    return slope - value**2 - 1, x[0], x[1] - x[0] ** 2 - 1


def _penalty_2(x: jax.Array) -> Any:
    grown, wanted = exp(x / 10), np.exp(_to(len(x)) / 10)
    slight = grown[1:] + grown[:-1] - wanted[1:] - wanted[:-1], grown[1:] - np.exp(-0.1)
    return x[0] - 0.2, 1e-5**0.5 * jnp.hstack(slight), _to(len(x))[::-1] @ x**2 - 1


def _variably_dimensioned(x: jax.Array) -> Any:
    total = _to(len(x)) @ (x - 1)
    return x - 1, total, total**2


def _trigonometric(x: jax.Array) -> Any:
    return len(x) - jnp.sum(cos(x)) + _to(len(x)) * (1 - cos(x)) - sin(x)


def _brown_almost_linear(x: jax.Array) -> Any:
    return x[:-1] + jnp.sum(x) - len(x) - 1, jnp.prod(x) - 1


def _boundary_value(x: jax.Array) -> Any:
    return (x + _INNER + 1) ** 3 / (2 * 11**2) - jnp.diff(jnp.pad(x, 1), 2)


def _integral_equation(x: jax.Array) -> Any:
    kernel = np.minimum.outer(_INNER, _INNER) * (1 - np.maximum.outer(_INNER, _INNER))
    return x + kernel @ (x + _INNER + 1) ** 3 / 22


def _broyden_tridiagonal(x: jax.Array) -> Any:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _broyden_banded(x: jax.Array) -> Any:
    band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def _linear_full_rank(x: jax.Array) -> Any:
    return jnp.pad(x, (0, 20 - len(x))) - jnp.sum(x) / 10 - 1


def _linear_with_zeros(x: jax.Array) -> Any:
    return np.pad(_to(18), 1) * (_to(len(x))[1:-1] @ x[1:-1]) - 1


def _chebyquad(x: jax.Array) -> Any:
    values = [jnp.ones_like(x), 2 * x - 1]
    while len(values) <= len(x):
        values.append(2 * values[1] * values[-1] - values[-2])
    return [jnp.mean(v) + (0 if i % 2 else 1 / (i**2 - 1)) for i, v in enumerate(values[1:], 1)]


PROBLEMS = {
    "Rosenbrock": Problem(_rosenbrock, [-1.2, 1]),
    "Freudenstein and Roth": Problem(_freudenstein_roth, [0.5, -2], (0, 48.9842)),
    "Powell, badly scaled": Problem(
        lambda x: (1e4 * x[0] * x[1] - 1, jnp.sum(exp(-x)) - 1.0001), [0, 1]
    ),
    "Brown, badly scaled": Problem(lambda x: (x - np.array([1e6, 2e-6]), x[0] * x[1] - 2), [1, 1]),
    "Beale": Problem(_beale, [1, 1]),
    "Jennrich and Sampson": Problem(
        lambda x: 2 + 2 * _to(10) - exp(_to(10) * x[0]) - exp(_to(10) * x[1]),
        [0.3, 0.4],
        (124.362,),
    ),
    "helical valley": Problem(_helical_valley, [-1, 0, 0]),
    "Bard": Problem(_bard, [1, 1, 1], (8.21487e-3,)),
    "Gaussian": Problem(_gaussian, [0.4, 1, 0], (1.12793e-8,)),
    "Meyer": Problem(
        lambda x: x[0] * exp(x[1] / (45 + 5 * _to(16) + x[2])) - _MEYER,
        [0.02, 4000, 250],
        (87.9458,),
    ),
    "Gulf": Problem(_gulf, [5, 2.5, 0.15]),
    "Box": Problem(_box, [0, 10, 20]),
    "Powell, singular": Problem(_powell_singular, [3, -1, 0, 1]),
    "Wood": Problem(_wood, [-3, -1, -3, -1]),
    "Kowalik and Osborne": Problem(_kowalik_osborne, [0.25, 0.39, 0.415, 0.39], (3.07505e-4,)),
    "Brown and Dennis": Problem(_brown_dennis, [25, 5, -5, -1], (85822.2,)),
    "Osborne 1": Problem(_osborne_1, [0.5, 1.5, -1, 0.01, 0.02], (5.46489e-5,)),
    "Biggs": Problem(_biggs, [1, 2, 1, 1, 1, 1], (0, 5.65565e-3)),
    "Osborne 2": Problem(
        _osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], (0.0401377,)
    ),
    "Watson": Problem(_watson, np.zeros(9), (1.39976e-6,)),
    "Rosenbrock, extended": Problem(_rosenbrock, [-1.2, 1] * 5),
    "Powell, extended": Problem(_powell_singular, [3, -1, 0, 1] * 3),
    "penalty 1": Problem(lambda x: (1e-5**0.5 * (x - 1), x @ x - 0.25), _to(10), (7.08765e-5,)),
    "penalty 2": Problem(_penalty_2, [0.5] * 10, (2.93660e-4,)),
    "variably dimensioned": Problem(_variably_dimensioned, 1 - _to(10) / 10),
    "trigonometric": Problem(_trigonometric, [0.1] * 10, (0, 2.79506e-5)),
    "Brown, almost linear": Problem(_brown_almost_linear, [0.5] * 10, (0, 1)),
    "boundary value": Problem(_boundary_value, _INNER * (_INNER - 1)),
    "integral equation": Problem(_integral_equation, _INNER * (_INNER - 1)),
    "Broyden, tridiagonal": Problem(_broyden_tridiagonal, [-1] * 10),
    "Broyden, banded": Problem(_broyden_banded, [-1] * 10),
    "linear, full rank": Problem(_linear_full_rank, [1] * 10, (10,)),
    "linear, rank 1": Problem(lambda x: _to(20) * (_to(10) @ x) - 1, [1] * 10, (380 / 82,)),
    "linear, with zeros": Problem(_linear_with_zeros, [1] * 10, (454 / 74,)),
    "Chebyquad": Problem(_chebyquad, _to(8) / 9, (3.51687e-3,)),
}

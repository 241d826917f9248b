"""The scorecard's problems, by kind. Every score is an error or a loss: lower is better."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.common.data import DataOptions, Digits
from experiments.common.results import Record
from experiments.fits import files
from experiments.scores import pinns, rough, transformer
from experiments.study import convex_problems, network_problems
from experiments.study.problem import Problem

FITS = ("Chwirut1", "Gauss2", "Hahn1", "Rat42")
MANY_STARTS = (*FITS, "spectral-line")
STARTS_PER_SEED = 10  # a fit is quick, and either converges or does not
_SELF_CONTAINED = {
    **pinns.MODERN,
    **pinns.PLAIN,
    **pinns.FIXED,
    "regression": network_problems.smooth_regression,
    "poisson-pinn": network_problems.poisson_pinn,
    "softmax-wine": convex_problems.softmax_wine,
    "softmax-batches": lambda: convex_problems.softmax_digits(batch_size=16),
    **rough.PROBLEMS,
}
_ON_DIGITS: dict[str, Callable[[Digits], Problem]] = {
    "mnist-mlp": network_problems.mnist_mlp,
    "mnist-cnn": network_problems.mnist_cnn,
}
KINDS = {
    "modern PINNs": tuple(pinns.MODERN),
    "plain PINNs": tuple(pinns.PLAIN),
    "fixed points": tuple(pinns.FIXED),
    "full batch": ("regression", "poisson-pinn", "softmax-wine"),
    "fits": FITS,
    "classifiers": ("softmax-batches", *_ON_DIGITS),
    "text": ("transformer",),
    "long runs": tuple(rough.HORIZONS),
    "rough": ("rounded", "constant", "noisy-points", "spectral-line"),
}
NAMES = tuple(name for names in KINDS.values() for name in names)
_FIT_FLOOR = 1e-8  # gradients alone resolve no more digits than that


class Entry(NamedTuple):
    """A problem, and the data that its scores depend on, if that can differ between machines."""

    problem: Problem
    data: Record | str | None = None


def build(name: str, data: DataOptions, nist_dir: Path | None) -> Entry:
    if name == "transformer":
        return Entry(transformer.language_model(), transformer.digest())
    if name in _ON_DIGITS:
        digits = data.load_digits()
        return Entry(_ON_DIGITS[name](digits), digits.identity())
    if name in FITS:
        assert nist_dir is not None
        return Entry(_fit(files.read(nist_dir / f"{name}.dat")))
    return Entry(_SELF_CONTAINED[name]())


def _fit(fit: files.Fit) -> Problem:
    """Seeds 0 and 1 are NIST's two starts, and later ones lie between them."""

    def init(seed: int) -> np.ndarray:
        share = seed if seed < 2 else np.random.default_rng(seed).uniform()
        return (1 - share) * fit.starts[0] + share * fit.starts[1]

    def error(params: np.ndarray) -> float:
        return max(float(np.max(np.abs(params / fit.certified - 1))), _FIT_FLOOR)

    return Problem(init, lambda b, batch: fit.loss(b), None, 5000, score=error, double=True)

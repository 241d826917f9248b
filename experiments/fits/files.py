"""Reads the nonlinear regression files of NIST's Statistical Reference Datasets."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.common.errors import InputError, require
from experiments.fits.models import MODELS


class Fit(NamedTuple):
    name: str
    starts: np.ndarray  # a row for each
    certified: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def residuals(self, params: jax.Array) -> jax.Array:
        return MODELS[self.name](params, jnp.asarray(self.x)) - self.y

    def loss(self, params: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(params) ** 2)


def read_folder(folder: Path) -> list[Fit]:
    paths = sorted(p for p in folder.glob("*") if p.suffix.lower() == ".dat")
    require(
        len(paths) > 0,
        f"{folder}: it has no .dat file. Give --data-dir a folder with the nonlinear regression "
        "files of NIST's Statistical Reference Datasets.",
    )
    return [read(path) for path in paths]


def read(path: Path) -> Fit:
    """Checks the data and the model against the file's certified sum of squares."""
    try:
        raw = path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        fit, certified_loss = _parse(raw.decode("utf-16" if wide else "latin-1").splitlines())
        with jax.enable_x64():
            found = float(fit.loss(jnp.asarray(fit.certified)))
        if not np.isclose(found, certified_loss, rtol=1e-6, atol=1e-18):
            raise ValueError(f"its data give a sum of squares of {found}, not {certified_loss}")
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"{path}: it is not one of NIST's nonlinear regression files ({error}). Fetch it "
            "again, or move it out of the folder."
        ) from error
    return fit


def _parse(lines: list[str]) -> tuple[Fit, float]:
    def after(label: str) -> list[str]:
        found = [line.split(label)[1].split() for line in lines if label in line]
        if not found:
            raise ValueError(f"it has no line with {label!r}")
        return found[0]

    name = after("Dataset Name:")[0]
    if name not in MODELS:
        raise ValueError(f"no model is known for {name}")
    table = [line.split("=")[1].split() for line in lines if re.match(r"\s*b\d+\s*=", line)]
    *starts, certified, _ = np.array(table, float).T
    heading = max(i for i, line in enumerate(lines) if line.strip().startswith("Data:"))
    data = np.array([line.split() for line in lines[heading + 1 :] if line.strip()], float)
    x, y = (data[:, 1:], np.log(data[:, 0])) if name == "Nelson" else (data[:, 1], data[:, 0])
    return Fit(name, np.array(starts), certified, x, y), float(after("Sum of Squares:")[0])

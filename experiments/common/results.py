"""Result files: strict JSON, written atomically, with settings and versions."""

import dataclasses
import importlib.metadata
import json
import math
import os
import platform
import threading
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.common.errors import InputError, require

FORMAT = 1

Record = dict[str, Any]


def plain(value: Any) -> Any:
    """Converts to what JSON holds. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.dtype == np.float32:  # the shortest decimals that read back the same
            value = np.asarray(value).astype(str).astype(np.float64)
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def floats(values: Any) -> np.ndarray:
    """Reads numbers back. A null was a run that blew up, so it becomes infinity."""
    array = np.array(values, dtype=np.float64)
    return np.where(np.isnan(array), np.inf, array)


def settings_of(options: Any, *left_out: str) -> Record:
    """The options that can change a result: not those saying where files are."""
    locations = ("out", "redraw", "data_dir", "download", *left_out)
    return plain({k: v for k, v in dataclasses.asdict(options).items() if k not in locations})


def environment() -> Record:
    packages = ("srkcd-optax", "jax", "optax", "flax", "numpy")
    return {
        "python": platform.python_version(),
        **{name: _version(name) for name in packages},
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "machine": platform.machine(),
    }


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose another --out.") from error


def save(path: Path, experiment: str, settings: Record, results: Record) -> Record:
    """Writes a result file whole or not at all, and returns its content."""
    record = plain(
        {
            "format": FORMAT,
            "experiment": experiment,
            "settings": settings,
            "environment": environment(),
            "results": results,
        }
    )
    make_folder(path.parent)
    partial = path.with_name(f".{path.name}.{os.getpid()}.{threading.get_ident()}.partial")
    with partial.open("w", encoding="utf-8") as file:
        json.dump(record, file, allow_nan=False)
        file.write("\n")
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    return record


def load(path: Path, experiment: str) -> Record:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: it cannot be read as a result file ({error}). Check the path, or "
            "remove the file and run again."
        ) from error
    require(
        isinstance(record, dict)
        and record.get("experiment") == experiment
        and {"format", "settings", "environment", "results"} <= record.keys(),
        f"{path}: it is not a result file of experiments.{experiment}. Check the path.",
    )
    require(
        record["format"] == FORMAT,
        f"{path}: it has format {record['format']!r}, and this checkout reads format "
        f"{FORMAT}. Update the checkout.",
    )
    return record


def load_whole(path: Path, experiment: str) -> Record:
    """As `load`, but refuses one run of a sweep, which has these two among its settings."""
    record = load(path, experiment)
    require(
        not {"jax", "device"} <= record["settings"].keys(),
        f"{path}: it holds a single run of a sweep. Pass {experiment}.json, which the sweep "
        "writes to --out once it is finished.",
    )
    return record

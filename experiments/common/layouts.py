"""Finds MNIST's files, however a download has laid them out."""

import re
from collections.abc import Iterator
from pathlib import Path

from experiments.common.errors import InputError, require

_IDX = re.compile(
    r"(?P<prefix>.*?)(?P<split>train|t10k|test)[-_](?P<kind>images|labels)"
    r"[-._]idx[13][-._]ubyte(\.gz)?",
    re.IGNORECASE,
)
# The files of a set, by their usual names.
_PARTS = [f"{s}-{k}-ubyte" for s in ("train", "t10k") for k in ("images-idx3", "labels-idx1")]
_DEPTH = 3  # torchvision's root has MNIST/raw/FILE
_NEEDS = "--data-dir needs the four IDX files or Keras's mnist.npz"

# The folder of a set, and what its files' names begin with, such as "emnist-digits-".
Family = tuple[Path, str]


def locate(path: Path) -> list[Path]:
    """One .npz archive, or the training images and labels and then the held-out ones."""
    require(path.exists(), f"{path}: no such folder or file. Check --data-dir.")
    named = _identify(path) if path.is_file() else None
    if path.is_file() and not named:
        return [_archive(path)]
    files = list(_files(named[0][0] if named else path))
    sets: dict[Family, dict[str, Path]] = {}
    for file in files:
        if identity := _identify(file):
            sets.setdefault(identity[0], {}).setdefault(identity[1], file)
    if named:
        family, part = named
        return _whole(family, sets.get(family, {}) | {part: path})

    # What lies in the folder itself comes first.
    archives = [file for file in files if file.name.lower() == "mnist.npz"]
    if _PARTS[0] in sets.get((path, ""), {}):
        return _whole((path, ""), sets[path, ""])
    if archives and (archives[0].parent == path or (len(archives) == 1 and not sets)):
        return archives[:1]
    found = [next(iter(parts.values())) for parts in sets.values()] + archives
    require(
        len(found) <= 1,
        f"{path}: it holds several data sets. Choose one by giving --data-dir one of its files: "
        f"{'; '.join(map(str, found))}.",
    )
    return _whole(*next(iter(sets.items()), ((path, ""), {})))


def _files(folder: Path) -> Iterator[Path]:
    """The nearest first, and a file before its .gz. macOS adds hidden ones to archives."""
    for depth in range(1, _DEPTH + 1):
        found = (p for p in folder.glob("/".join(["[!.]*"] * depth)) if p.is_file())
        yield from sorted(found, key=lambda p: (p.suffix.lower() == ".gz", p))


def _identify(file: Path) -> tuple[Family, str] | None:
    """An IDX file's set, and its part of that. Kaggle puts each in a folder of the same name."""
    if (match := _IDX.fullmatch(file.name)) is None:
        return None
    folder = file.parent.parent if _IDX.fullmatch(file.parent.name) else file.parent
    part = 2 * (match["split"].lower() != "train") + (match["kind"].lower() == "labels")
    return (folder, match["prefix"].lower()), _PARTS[part]


def _whole(family: Family, parts: dict[str, Path]) -> list[Path]:
    folder, prefix = family
    for part in _PARTS:
        require(
            part in parts,
            f"{folder / (prefix + part)}: missing, also as .gz and in the folders below. {_NEEDS}, "
            "unpacked.",
        )
    return [parts[part] for part in _PARTS]


def _archive(path: Path) -> Path:
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"PK"
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check its permissions.") from error
    require(
        zipped or path.suffix.lower() == ".npz",
        f"{path}: it is not an .npz archive, nor named like one of MNIST's files. {_NEEDS}; "
        "other formats, such as CSV, are not read.",
    )
    return path

"""Reads arrays of bytes from IDX and .npz files, trusting no header."""

import gzip
import math
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from experiments.common.errors import InputError

_BLOCK = 1 << 20
_ANY_IDX = re.compile(rb"\x00\x00[\x08-\x0e][\x01-\x04]")
_UNREADABLE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, ValueError)


def _payload(stream: IO[bytes] | gzip.GzipFile, claimed: int, name: str) -> bytes:
    """Reads the rest of a stream, once counting has shown that it is as claimed."""
    start, held = stream.tell(), 0
    while held <= claimed and (block := stream.read(_BLOCK)):
        held += len(block)
    if held != claimed:
        found = f"only {held:,}" if held < claimed else "more"
        raise InputError(
            f"{name}: its header claims {claimed:,} bytes of data, but it holds {found}. "
            "Fetch the file again."
        )
    stream.seek(start)
    return stream.read(claimed)


def _unreadable(path: Path, error: Exception) -> InputError:
    advice = "Check its permissions" if isinstance(error, PermissionError) else "Fetch it again"
    return InputError(f"{path}: it cannot be read ({error}). {advice}.")


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """Reads an IDX file of unsigned bytes. Its content says if it is gzipped."""
    try:
        with path.open("rb") as raw:
            zipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            stream = gzip.GzipFile(fileobj=raw) if zipped else raw
            header = stream.read(4 + 4 * dimensions)
            if _ANY_IDX.match(header) and header[2:4] != bytes([8, dimensions]):
                raise InputError(
                    f"{path}: it is an IDX file with {header[3]} dimensions of type "
                    f"{header[2]:#04x}, but its name calls for {dimensions} of bytes (0x08). "
                    "Check that images and labels are not swapped."
                )
            if len(header) < 4 + 4 * dimensions or header[:4] != bytes([0, 0, 8, dimensions]):
                raise InputError(
                    f"{path}: it does not start like a {dimensions}-dimensional IDX file of "
                    "bytes. Check that it is the right file, and fetch it again."
                )
            shape = [int(size) for size in np.frombuffer(header[4:], ">u4")]
            data = _payload(stream, math.prod(shape), str(path))
            return np.frombuffer(data, np.uint8).reshape(shape)
    except _UNREADABLE as error:
        raise _unreadable(path, error) from error


def read_npz(path: Path, key: str) -> np.ndarray:
    """Reads one integer array from an .npz archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            if f"{key}.npy" not in archive.namelist():
                raise InputError(
                    f"{path}: it has no array {key}. Use Keras's mnist.npz, or if this archive "
                    "holds IDX files, unpack it."
                )
            with archive.open(f"{key}.npy") as stream:
                npy = np.lib.format
                first = npy.read_magic(stream) == (1, 0)
                reader: Any = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, fortran, dtype = reader(stream)
                if dtype.kind not in "iu":
                    raise InputError(
                        f"{path}: {key} holds {dtype}. Store pixels (0 to 255) and labels "
                        "as integers."
                    )
                data = _payload(stream, math.prod(shape) * dtype.itemsize, f"{path} ({key})")
                return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    except _UNREADABLE as error:
        raise _unreadable(path, error) from error

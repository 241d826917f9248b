import gzip
import struct

import numpy as np


def idx_bytes(array):
    header = struct.pack(f">2xBB{array.ndim}I", 8, array.ndim, *array.shape)
    return header + array.astype(np.uint8).tobytes()


def write_idx_folder(folder, digits, dot="-", suffix=""):
    pack = gzip.compress if suffix else bytes
    for prefix, split in (("train", digits.train), ("t10k", digits.test)):
        for name, array in split._asdict().items():
            path = folder / f"{prefix}-{name}{dot}idx{array.ndim}-ubyte{suffix}"
            path.write_bytes(pack(idx_bytes(array)))
    return folder

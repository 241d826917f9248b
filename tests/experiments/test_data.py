import functools
import gzip
import hashlib
import http.server
import io
import struct
import threading
import tracemalloc
import zipfile

import numpy as np
import pytest

from experiments import cnn
from experiments.common import data
from experiments.common.errors import InputError
from tests.experiments.files import idx_bytes, write_idx_folder

IMAGES, LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"


@pytest.fixture
def few(digits):
    return data.Digits("", digits.train.take(slice(12)), digits.test.take(slice(5)))


def keras_arrays(digits):
    return dict(
        zip(("x_train", "y_train", "x_test", "y_test"), (*digits.train, *digits.test), strict=True)
    )


def test_the_bundled_digits_are_balanced_and_held_out_apart(digits):
    assert np.bincount(np.append(digits.train.labels, digits.test.labels)).tolist() == [500] * 10
    assert len(set(digits.test.labels)) == 10 and digits.train.images.max() == 255
    assert not {x.tobytes() for x in digits.train.images} & {
        x.tobytes() for x in digits.test.images
    }


@pytest.mark.parametrize("dot", "-.")
@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_idx_files_by_every_name(few, tmp_path, capsys, dot, suffix):
    loaded = data.DataOptions(data_dir=write_idx_folder(tmp_path, few, dot, suffix)).load_digits()
    np.testing.assert_equal(loaded[1:], few[1:])
    assert str(tmp_path) in capsys.readouterr().out


LAYOUTS = {
    "torchvision": "MNIST/raw/{}".format,
    "kaggle": "{0}/{0}".format,
    "upper case": str.upper,
    "emnist": lambda name: "gzip/emnist-digits-" + name.replace("t10k", "test"),
}


def lay_out(folder, digits, rename):
    (plain := folder / ".plain").mkdir(exist_ok=True)
    for path in list(write_idx_folder(plain, digits).iterdir()):
        (target := folder / rename(path.name)).parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)


@pytest.mark.parametrize("rename", LAYOUTS.values(), ids=LAYOUTS)
def test_other_layouts_by_their_folder_or_by_one_file(few, tmp_path, rename):
    lay_out(tmp_path, few, rename)
    (tmp_path / f"._{IMAGES}").write_bytes(b"what macOS adds")
    for path in (tmp_path, tmp_path / rename(LABELS)):
        np.testing.assert_equal(data.from_path(path)[1:], few[1:])


def test_several_sets_are_neither_mixed_nor_guessed_between(few, tmp_path):
    other = data.Digits("", few.test, few.train)
    lay_out(tmp_path, few, LAYOUTS["torchvision"])
    lay_out(tmp_path, other, "FashionMNIST/raw/{}".format)
    with pytest.raises(InputError, match=r"several data sets.*FashionMNIST"):
        data.from_path(tmp_path)
    np.testing.assert_equal(data.from_path(tmp_path / "FashionMNIST")[1:], other[1:])
    write_idx_folder(tmp_path, few)
    np.testing.assert_equal(data.from_path(tmp_path)[1:], few[1:])
    (tmp_path / LABELS).unlink()
    with pytest.raises(InputError, match=f"{LABELS}: missing"):
        data.from_path(tmp_path)


def test_an_intact_file_of_another_kind_is_not_called_damaged(few, tmp_path):
    (tmp_path / "mnist_train.csv").write_text("label,1x1\n5,0\n")
    with zipfile.ZipFile(tmp_path / "archive.zip", "w") as archive:
        archive.writestr(IMAGES, idx_bytes(few.train.images))
    (write_idx_folder(tmp_path, few) / IMAGES).write_bytes(idx_bytes(few.train.labels))
    for name, advice in (("mnist_train.csv", "CSV"), ("archive.zip", "unpack"), ("", "swapped")):
        with pytest.raises(InputError, match=advice) as error:
            data.from_path(tmp_path / name)
        assert "again" not in str(error.value)


def test_keras_archives(few, tmp_path):
    np.savez_compressed(tmp_path / "mnist.npz", **keras_arrays(few))
    for path in (tmp_path, tmp_path / "mnist.npz"):
        np.testing.assert_equal(data.from_path(path)[1:], few[1:])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (IMAGES, None, "missing"),
        (IMAGES, lambda raw: b"", "does not start like"),
        (IMAGES, lambda raw: b"<html>Not found</html>", "does not start like"),
        (IMAGES, lambda raw: raw[:-1], "holds only"),
        (IMAGES, lambda raw: raw + b"\0", "holds more"),
        (IMAGES, lambda raw: gzip.compress(raw)[:-20], "cannot be read"),
        (IMAGES, lambda raw: idx_bytes(np.zeros((12, 8, 8))), "28x28"),
        (LABELS, lambda raw: idx_bytes(np.zeros(11)), "same set"),
        (LABELS, lambda raw: raw[:-1] + b"\x0a", "between 0 and 9"),
    ],
)
def test_a_bad_file_ends_the_script_with_one_line_that_names_it(
    few, tmp_path, name, damage, message
):
    path = write_idx_folder(tmp_path, few) / name
    if damage is None:
        path.unlink()
    else:
        path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(SystemExit, match=message) as stop:
        cnn.SCRIPT.main(["--data-dir", str(tmp_path), "--out", str(tmp_path / "out")])
    assert name in str(stop.value) and "\n" not in str(stop.value)


@pytest.mark.parametrize("container", ["idx", "gz", "npz"])
def test_a_boastful_header_is_refused_before_allocating(few, tmp_path, container):
    if container == "npz":
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": "|u1", "fortran_order": False, "shape": (10**6, 28, 28)}
        )
        with zipfile.ZipFile(tmp_path / "mnist.npz", "w") as archive:
            archive.writestr("x_train.npy", header.getvalue())
    else:
        raw = struct.pack(">4I", 0x803, 10**6, 28, 28) + bytes(100)
        (write_idx_folder(tmp_path, few) / IMAGES).write_bytes(
            gzip.compress(raw) if container == "gz" else raw
        )
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="claims 784,000,000 bytes"):
            data.from_path(tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_unusable_archives_and_folders(few, tmp_path):
    path, arrays = tmp_path / "mnist.npz", keras_arrays(few)
    for change, message in (
        ({"x_test": few.test.images / 255}, "float64"),
        ({"y_train": [1]}, "same set"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=rf"mnist\.npz.*{message}"):
            data.from_path(tmp_path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"mnist\.npz: it cannot be read"):
        data.from_path(tmp_path)
    with pytest.raises(InputError, match="nowhere: no such"):
        data.from_path(tmp_path / "nowhere")


@pytest.fixture
def mirror(few, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (folder := tmp_path / "served").mkdir()
    write_idx_folder(folder, few, suffix=".gz")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        sums = {p.name: "md5:" + hashlib.md5(p.read_bytes()).hexdigest() for p in folder.iterdir()}
        yield f"http://127.0.0.1:{server.server_port}/", sums
        server.shutdown()


def test_downloads_try_each_mirror_and_are_cached(few, tmp_path, mirror):
    (url, sums), cache = mirror, tmp_path / "cache"
    assert sums.keys() == data.CHECKSUMS.keys()
    data.download(cache, [url + "gone/", url], sums)
    (cache / f"{IMAGES}.gz").write_bytes(b"damaged")
    data.download(cache, [url], sums)
    np.testing.assert_equal(
        data.from_path(data.download(cache, [url + "gone/"], sums))[1:], few[1:]
    )


def test_a_download_with_the_wrong_checksum_is_not_kept(tmp_path, mirror):
    with pytest.raises(InputError, match=f"{IMAGES}.gz: the download failed.*wrong checksum"):
        data.download(tmp_path / "cache", [mirror[0]])
    assert not list((tmp_path / "cache").iterdir())


def test_each_epoch_uses_an_example_at_most_once():
    indices = data.batch_indices(10, 3, 7, seed=0)
    assert (
        indices.shape == (7, 3) and len(set(indices[:3].flat)) == len(set(indices[3:6].flat)) == 9
    )
    assert not np.array_equal(indices[:3], indices[3:6])

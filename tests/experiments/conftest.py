import jax
import pytest

from experiments.common import data
from tests.experiments.files import write_idx_folder


@pytest.fixture(scope="session")
def digits():
    return data.bundled()


@pytest.fixture(scope="session")
def data_dir(digits, tmp_path_factory):
    """Real digits, as IDX files."""
    small = data.Digits("", digits.train.take(slice(640)), digits.test.take(slice(250)))
    return write_idx_folder(tmp_path_factory.mktemp("digits"), small)


@pytest.fixture
def one_device(monkeypatch):
    """Spares a sweep from compiling for each of the tests' eight devices."""
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])

import json
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.common import results
from experiments.common.errors import InputError
from experiments.common.sweep import Sweep

JOBS = [{"n": n} for n in range(8)]


def test_jobs_run_side_by_side_on_every_device(tmp_path):
    everyone = threading.Barrier(jax.device_count(), timeout=60)

    def work(n):
        everyone.wait()
        return {"device": (jnp.ones(2) * n).device.id}

    found = Sweep(tmp_path, "test", {}).run(JOBS, work)
    assert [run["n"] for run in found] == sorted(run["device"] for run in found) == list(range(8))


def test_an_interrupted_sweep_repeats_nothing(tmp_path, one_device):
    def failing(n):
        if n >= 5:
            raise RuntimeError("interrupted")
        return {"square": n * n}

    with pytest.raises(RuntimeError):
        Sweep(tmp_path, "test", {}).run(JOBS, failing)
    (tmp_path / ".n=5.json.1.partial").write_text('{"form')
    found = Sweep(tmp_path, "test", {}).run(JOBS, lambda n: {"square": -1})
    assert [run["square"] for run in found] == [0, 1, 4, 9, 16, -1, -1, -1]


def test_other_settings_are_refused(tmp_path):
    Sweep(tmp_path, "test", {"steps": 10}).run(JOBS[:1], lambda n: {})
    with pytest.raises(InputError, match="steps was 10, now 20"):
        Sweep(tmp_path, "test", {"steps": 20})


def test_result_files_are_strict_json_with_versions(tmp_path):
    path = tmp_path / "a.json"
    results.save(path, "test", {"seed": 1}, {"losses": np.array([0.1, np.nan], np.float32)})
    record = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert record["results"]["losses"] == [0.1, None]
    assert record["environment"]["jax"] == jax.__version__
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(json.dumps(record, indent=2), encoding=encoding)
        assert results.load(path, "test") == record


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[:20], "cannot be read"),
        (lambda t: "[]", "not a result file"),
        (lambda t: t.replace('"format": 1', '"format": 2'), "format 2"),
    ],
)
def test_unusable_result_files(tmp_path, change, message):
    path = tmp_path / "a.json"
    results.save(path, "test", {}, {})
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=message):
        results.load(path, "test")

"""Runs each program of `examples/` as a user would, and checks its answer."""

import runpy
import shutil
import sys

import numpy as np
import pytest
import scipy.optimize

from tests.test_docs import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        monkeypatch.setenv("MPLBACKEND", "agg")
        found = runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
        found["plt"].close("all")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return found

    return run


def test_the_manual_shows_every_example():
    page = (ROOT / "docs/examples.md").read_text("utf-8")
    names = [path.stem for path in (ROOT / "examples").glob("*.py")]
    assert names and all(f'"examples/{n}.py"' in page and f"/{n}.png)" in page for n in names)


def test_sgd_diverges_where_five_stages_do_not(run):
    same_rate, lower_rate, ours = run("five_stages")["curves"].values()
    assert np.isnan(same_rate[-1]) and np.mean(ours[-50:]) < np.mean(lower_rate[-50:]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["adam", "kronecker", "gauss_newton"])
def test_the_pinn_finds_the_closed_form(run, optimizer):
    found = run("pinn", optimizer)
    assert found["error"] < 1e-2 and found["weights"]["edge"] > 5 * found["weights"]["inside"]


@pytest.mark.slow
def test_the_fits_find_scipys_answer_and_the_true_constant(run):
    found = run("fits")
    t, counts = np.float64(found["t"]), np.float64(found["counts"])
    expected, _ = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-t / b) + c, t, counts, (5e3, 4e-9, 20), np.sqrt(counts)
    )
    fit = [found["fit"][name] for name in ("height", "lifetime", "background")]
    np.testing.assert_allclose(fit, expected, rtol=1e-3)
    assert (
        abs(found["rates"][-1] - 4) < 0.1
        and 0 <= found["rates"].min() <= found["rates"].max() <= 10
    )


@pytest.mark.slow
def test_the_sweep_is_sharded_and_resumes_bit_for_bit(run, tmp_path, capsys):
    whole = run("sweep")
    assert whole["runs"]["losses"].addressable_shards[0].data.shape == (2, 10)
    assert np.median(whole["losses"][2, :, -1]) < 1e-6 < np.median(whole["losses"][0, :, -1])
    for leg in range(8, 11):
        shutil.rmtree(tmp_path / f"sweep_checkpoints/{leg}")
    np.testing.assert_array_equal(run("sweep")["losses"], whole["losses"])
    assert "Resuming after leg 7" in capsys.readouterr().out

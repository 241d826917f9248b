import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

from experiments import pinn, pinn_demo
from experiments.pinns import optimizers, quasi_newton, race, report, tables
from experiments.pinns.suites import SUITES, Size
from experiments.study import runs
from experiments.study.problem import Problem


@pytest.mark.parametrize("entrant", [optimizers.adam_then_lbfgs, optimizers.broyden])
def test_the_quasi_newton_methods_converge_and_pay_for_every_gradient(entrant):
    calls = []

    @jax.custom_vjp
    def counted(w):
        return w

    def count(w):
        calls.append(1)
        return w

    # Unlike a debug callback, this goes when the gradient is unused.
    counted.defvjp(lambda w: (w, None), lambda _, g: (jax.pure_callback(count, g, g),))

    def loss(w, batch):
        return jnp.sum(jnp.cosh(batch * (counted(w) - 1)))

    start, scales = np.zeros(3, np.float32), np.array([0.5, 1, 2], np.float32)
    problem = Problem(lambda seed: start, loss, scales, 40, score=lambda w: abs(w - 1).max())
    variant = entrant()[len(entrant()) // 2]
    curve = runs.run(problem, variant, 0.01, 0, points=40)
    assert curve["score"][-1] < 1e-2 and curve["gradients"][-1] == 40
    assert 40 <= len(calls) <= (60 if variant.reuses_gradient else 40)  # a search may overrun


def test_broyden_takes_the_steps_that_optimistix_would():
    def loss(w, batch):
        return jnp.sum(jnp.cosh(batch * (w - 1)))

    problem = Problem(lambda seed: jnp.zeros(3), loss, np.array([0.5, 1, 2]), 8, double=True)
    found = runs.train(problem, optimizers.broyden()[0], 0.0, 0, points=1)[1]
    with jax.enable_x64():
        solver = quasi_newton.ssbroyden_optimistix.SSBroyden(0.0, 0.0)
        options = {"max_steps": 8, "throw": False}
        expected = optimistix.minimise(loss, solver, jnp.zeros(3), problem.data, **options).value
    assert np.all((found > 0.1) & (abs(found - 1) > 1e-6))  # on its way, and not there yet
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_resampled_points_differ_by_step_and_by_seed_and_fixed_ones_do_not():
    def points(suite, seed, step):
        _, problem = SUITES[suite].build("helmholtz", Size(4, 8, 10))
        return problem.batch(problem.data, problem.order(seed), step).inside

    drawn = [points("resampled", *at) for at in ((0, 0), (0, 1), (1, 0), (0, 0))]
    assert len({x.tobytes() for x in drawn}) == 3
    np.testing.assert_array_equal(points("fixed", 0, 0), points("fixed", 1, 5))
    assert points("small", 0, 0).dtype == np.float64


def test_a_picture_keeps_the_worst_error_of_each_block():
    misfit = np.full((256, 101, 2), 1e-3)
    misfit[255, 100, 1], misfit[5, 0, 0] = -10.0, np.nan
    found = report.picture(misfit)
    assert (found[-1, -1], found[1, 0]) == (10, 160) and np.sum(found == -30) == found.size - 2


@pytest.mark.parametrize(
    ("target", "share", "tried"),
    [(0.9, None, 3), (1.0, 1.0, 3), (2.1, 0.5, 2), (4.5, 0.25, 4), (100.0, 0.062, 7)],
)
def test_the_race_finds_the_shortest_run_whose_median_suffices(target, share, tried):
    found = race.shortest(lambda share: [0.0, 1 / share, np.inf], target)
    assert (found["share"], len(found["errors"])) == (share, tried)


def test_a_shortened_run_is_told_its_share_and_spends_it():
    problem = Problem(lambda seed: np.zeros(1), lambda w, batch: -jnp.sum(w), None, 1000)
    told = dataclasses.replace(
        optimizers.shortened(), build=lambda _, n: optax.sgd(1 / n), spent=lambda n, _: n + 1
    )
    curve, params = runs.train(problem, told, 0.25, 0, points=2)
    assert curve["gradients"] == [125, 250] and params == pytest.approx(1, rel=1e-4)


def test_the_race_table_divides_by_soap_and_shows_a_miss():
    def equation(share, **timed):
        ours = {"race": {"share": share}, "curve": {"seconds": [1, 30]}, **timed}
        methods = {"srkcd_kronecker": ours, "SOAP": {"curve": {"seconds": [1, 20]}}}
        return {"held_out": False, "methods": methods}

    suite = {"a": equation(0.25, shortest_run={"seconds": [8]}), "b": equation(None)}
    rows = [line.replace(" ", "") for line in tables.race(suite).splitlines()[2:]]
    assert rows[:2] == ["|a|0.25|0.40|", "|b|notreached|notreached|"]
    assert rows[2] == "|geometricmean|notreached|notreached|"


@pytest.mark.slow
def test_the_script_tunes_resumes_and_redraws(tmp_path, one_device, capsys):
    words = "--preset quick --equations reaction --methods Adam --seeds 1 --budget-scale 0.1 --out"
    flags = words.split()
    found = pinn.SCRIPT.main([*flags, str(tmp_path)])["results"]["suites"]["resampled"]
    adam = found["reaction"]["methods"]["Adam"]
    rates = [rate for rate, _ in adam["grids"][adam["variant"]]]
    assert min(rates) < adam["learning_rate"] < max(rates)
    assert adam["curve"]["gradients"][-1] == 150 and adam["curve"]["score"][-1] == adam["scores"][0]
    assert {p.name for p in tmp_path.glob("*.png")} == {
        "pinn_resampled.png",
        "pinn_resampled_errors.png",
    }
    with pytest.raises(SystemExit, match="budget was 150, now 300"):
        pinn.SCRIPT.main([*flags, str(tmp_path), "--budget-scale", "0.2"])
    reuse = ["--baselines", str(tmp_path / "pinn.json"), "--no-curves", *flags]
    again = pinn.SCRIPT.main([*reuse, str(tmp_path / "again")])["results"]["suites"]["resampled"]
    assert again["reaction"]["methods"]["Adam"].items() < adam.items()
    assert [p.name for p in tmp_path.glob("again/**/*.*")] == ["pinn.json"]
    pinn.SCRIPT.main([*reuse, str(tmp_path / "afresh"), "--retune", "Adam"])
    assert len(list(tmp_path.glob("afresh/**/*.json"))) > 3
    with pytest.raises(SystemExit, match=r"--retune is \['Adan'\]"):
        pinn.SCRIPT.main([*reuse, str(tmp_path / "afresh"), "--retune", "Adan"])
    with pytest.raises(SystemExit, match="seeds for reaction is 1, not 2"):
        pinn.SCRIPT.main([*reuse, str(tmp_path / "again"), "--seeds", "2"])
    capsys.readouterr()
    pinn.SCRIPT.main(["--redraw", str(tmp_path / "pinn.json"), "--out", str(tmp_path)])
    assert f"{adam['scores'][0]:.1e}" in capsys.readouterr().out


def test_the_demo_gives_adam_its_tuned_setting():
    published = json.loads((Path(__file__).parents[2] / "docs/results/pinn.json").read_bytes())
    adam = published["results"]["suites"]["resampled"]["reaction"]["methods"]["Adam"]
    assert (adam["variant"], adam["learning_rate"]) == (pinn_demo.ADAM, pinn_demo.ADAM_RATE)


@pytest.mark.slow
def test_in_the_demo_ours_beats_adam(tmp_path, one_device):
    found = pinn_demo.SCRIPT.main(["--gradients", "1500", "--out", str(tmp_path)])["results"]
    assert found["methods"]["srkcd_kronecker"]["error"] < found["methods"]["Adam"]["error"]
    assert (tmp_path / "pinn_demo.png").exists()


@pytest.mark.slow
def test_kronecker_does_not_take_the_wave_equations_plateau_for_a_drift():
    """On the plateau the error is 0.48."""
    suite = SUITES["resampled"]
    _, problem = suite.build("wave", suite.sizes["wave"])
    assert runs.run(problem, optimizers.kronecker()[0], 0.0, 0, points=1)["score"][-1] < 0.45

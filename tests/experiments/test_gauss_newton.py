import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import srkcd_optax as so
from experiments import gauss_newton, gauss_newton_cost, gauss_newton_rules, wave_demo
from experiments.common.sweep import Sweep
from experiments.pinns import quasi_newton
from experiments.pinns.suites import SUITES, Size
from experiments.scores import variants
from experiments.squares import clock, heats, report, rivals, rules, solvers, tasks
from experiments.squares.suites import CONTESTS, Entry
from tests import support
from tests.library.gauss_newton import fits

ENTRIES = CONTESTS["float32"].entries


@pytest.mark.parametrize("name", ENTRIES)
def test_the_squares_are_the_benchmarks_loss(name):
    task = ENTRIES[name].task(8)
    problem = task.problem
    params, batch = problem.init(0), problem.batch(problem.data, problem.order(0), 0)
    found, expected = jax.jit(lambda *x: (task.squares(*x), problem.loss(*x)))(params, batch)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.fixture(scope="module")
def small():
    return tasks.plain(SUITES["small"], "reaction", Size(3, 0, 0), 32)


def test_the_stacked_residuals_have_the_losss_value_and_gradient(small, x64):
    def summed(params, batch):
        return jnp.sum(small.residuals(params, batch) ** 2)

    found, expected = (
        ravel_pytree(jax.jit(jax.value_and_grad(f))(small.problem.init(0), small.problem.data))[0]
        for f in (summed, small.problem.loss)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("method", [solvers.ONE_SHIFT, solvers.SVD, solvers.OPTIMISTIX])
def test_a_baseline_fits_a_small_network(small, method, x64):
    solver = list(solvers.METHODS[method].values())[-1](small)
    before, after = (
        jax.jit(small.problem.loss)(clock.for_updates(solver, 0, n), small.problem.data)
        for n in (1, 60)
    )
    assert after < 0.7 * before


def test_broyden_starts_afresh_where_adam_ends(x64):
    def loss(w):
        return 100 * (w[1] - w[0] ** 2) ** 2 + (1 - w[0]) ** 2

    def run(tx, w, updates):
        tx = optax.with_extra_args_support(tx)

        def step(_, carry):
            w, state = carry
            move, state = tx.update(jax.grad(loss)(w), state, w, value_fn=loss)
            return w + move, state

        return jax.lax.fori_loop(0, updates, step, (w, tx.init(w)))[0]

    start = jnp.array([-1.2, 1.0])
    expected = run(quasi_newton.self_scaled_broyden(), run(optax.adam(0.1), start, 5), 10)
    found = run(quasi_newton.adam_then_broyden(0.1, 5), start, 15)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_the_svds_directions_are_the_shifted_solutions(x64):
    rng = np.random.default_rng(0)
    for shape in [(5, 9), (9, 5)]:
        a, r = rng.normal(size=shape), rng.normal(size=shape[0])
        own, ones = rivals.SVD["metric.Tall"](lambda rows: rows, a), np.ones(shape[1])
        found = rivals.SVD["stages.ladder"](own, own.direction(r, ones), ones)
        shifted = [a.T @ a + np.diag(ones) / 4**j for j in range(5)]
        np.testing.assert_allclose(found[0], np.linalg.solve(shifted[0], a.T @ r + ones))
        found = rivals.SVD["stages.ladder"](own, own.direction(r, 0 * ones), ones)
        np.testing.assert_allclose(found, [np.linalg.solve(m, a.T @ r) for m in shifted])


def by_a_mock_clock(small, monkeypatch, seconds_of_an_update, runs, seconds):
    """Each update stores `total_steps`, which is then the run's error."""
    advance = clock._Run.advance
    monkeypatch.setattr(
        clock._Run,
        "advance",
        lambda run, n, total: advance(run, n, total) * 0 + n * seconds_of_an_update(n),
    )
    problem = dataclasses.replace(small.problem, init=lambda _: np.float32(0), score=float)
    solver = solvers.Solver(
        dataclasses.replace(small, problem=problem), lambda _: (), lambda w, s, b, total: (total, s)
    )
    return clock.side_by_side([solver] * runs, 0, seconds)


def test_a_run_by_the_clock_ends_on_time_and_knows_its_last_update(small, monkeypatch):
    (run,) = by_a_mock_clock(small, monkeypatch, lambda _: 0.25, 1, 50.1)
    assert (run["updates"], run["seconds"][-1], run["errors"][-1]) == (200, 50, 200)


def test_runs_side_by_side_share_a_change_in_the_machines_speed(small, monkeypatch):
    """It halves after 150 of 300 seconds. One after another, they would make 1,000, 750 and 500."""
    done = []

    def pace(updates):
        done.append(updates)
        return 0.1 if sum(done) <= 1500 else 0.2

    runs = by_a_mock_clock(small, monkeypatch, pace, 3, 100)
    np.testing.assert_allclose([run["updates"] for run in runs], 750, atol=15)


def test_each_method_gets_its_best_points_and_meets_the_others_on_later_seeds(
    tmp_path, monkeypatch
):
    best = {("ours", ""): 32, ("theirs", "a"): 1024, ("theirs", "b"): 256}
    methods, met = {}, []
    for method, detail in best:
        methods.setdefault(method, {})[detail] = lambda points, key=(method, detail): (key, points)

    def side_by_side(entrants, seed, seconds):
        met.append((seed, entrants))
        bonus = {"b": 0.1 if seed == 0 else -0.1}
        return [
            {"errors": [1 + abs(np.log2(points / best[key])) + bonus.get(key[1], 0)]}
            for key, points in entrants
        ]

    monkeypatch.setattr(heats, "METHODS", methods)
    monkeypatch.setattr(clock, "side_by_side", side_by_side)
    contest = heats.Heats(Entry(int, 256, 0), 1.0, range(3), Sweep(tmp_path, "gauss_newton", {}))
    found = contest.tuned(list(methods))
    winners = [[(run["detail"], run["points"]) for run in x["runs"]] for x in found.values()]
    assert winners == [[("", 32)] * 3, [("b", 256)] * 3]
    assert [heat for heat in met if heat[0]] == [(seed, list(best.items())) for seed in (1, 2)]
    assert min(points for _, entrants in met for _, points in entrants) == 32
    met.clear()
    assert contest.tuned(list(methods)) == found and not met


def test_the_table_divides_medians():
    def found(held_out, **errors):
        runs = {m: [{"errors": [e], "points": 64} for e in x] for m, x in errors.items()}
        methods = {m: {"runs": x} for m, x in runs.items()}
        return {"seconds": 2, "held_out": held_out, "methods": methods}

    suite = {
        "wave": found(False, srkcd_gauss_newton=[1e-3, None, 1e-4], geodesic=[0.1] * 3),
        "kovasznay": found(True, srkcd_gauss_newton=[4e-2], geodesic=[1e-2]),
    }
    rows = [[c.strip() for c in row.split("|")[1:-1]] for row in report.table(suite).splitlines()]
    assert rows[2] == ["wave", "2", "1.0e-03 (64)", "1.0e-01 (64)"]
    assert rows[3][0] == "kovasznay (held out)" and rows[4][-1] == "0.2"


@pytest.mark.slow
def test_the_script_tunes_the_points_resumes_and_keeps(tmp_path, one_device, monkeypatch):
    def run(flags, *more):
        return gauss_newton.SCRIPT.main([*flags.split(), *more, "--out", str(tmp_path)])["results"]

    flags = "--problems inverse-heat --methods SVD --seeds 2 --budget-scale 0.05"
    first = run(flags)
    found = first["suites"]["float32"]["inverse-heat"]["methods"]["SVD"]
    grid = {n: error or np.inf for n, error in found["grids"]["SVD"]}
    assert grid.keys() >= {64, 128, 256}
    best = min(grid, key=grid.get)
    assert (found["runs"][0]["points"], report.error(found["runs"][0])) == (best, grid[best])
    assert run(flags) == first
    kept = str(tmp_path / "gauss_newton.json")
    monkeypatch.setitem(CONTESTS, "long", CONTESTS["long"]._replace(seconds=2.0))
    both = run("--suites long --seeds 2 --budget-scale 0.05 --keep", kept)
    assert both["suites"].keys() == {"float32", "long"}
    with pytest.raises(SystemExit, match="was run with --seeds 2"):
        run("--suites long --seeds 1 --budget-scale 0.05 --keep", kept)


@pytest.mark.slow
def test_the_cost_script(tmp_path, capsys):
    flags = ["--rounds", "1", "--rows", "100", "--out", str(tmp_path)]
    found = gauss_newton_cost.SCRIPT.main(flags)["results"]
    assert found["profiles"]["wave, float32"]["shape"] == [256 + 4 * 64, 3 * 32 + 2 * 33 * 32 + 33]
    assert 1e8 < found["sizes"][0]["peak_bytes"] < 1e11
    assert "2,022" in capsys.readouterr().out


@pytest.mark.slow
def test_every_change_of_a_rule_changes_the_run(monkeypatch):
    """A wide Jacobian, a sketched one, and noisy batches."""
    squares = so.least_squares(lambda w, x: jnp.sum(w[1] * jnp.tanh(w[0] * x)) - jnp.tanh(3 * x))
    start = jnp.array([0.5, 1.0, 2.0]), jnp.array([0.1, -0.3, 0.2])

    noisy = np.random.default_rng(0).uniform(0, 3, (40, 2)).astype("f")
    monkeypatch.setattr("srkcd_optax._gauss_newton.sketch.SMALL_ENTRIES", 0)

    def path(change):
        with variants.constants(rules.CHANGES[change]):
            tx = so.srkcd_gauss_newton(40)
            found = [fits.history(squares, start, jnp.linspace(0.2, 1, n), 40, tx) for n in (4, 30)]
            found.append(support.history(tx, squares, start, batch=noisy))
        return ravel_pytree([(params, state.radius) for params, state in found])[0].tobytes()

    paths = {change: path(change) for change in rules.CHANGES}
    assert len(set(paths.values())) == len(paths) and path("no change") == paths["no change"]


@pytest.mark.slow
def test_the_rules_script(tmp_path, one_device, capsys):
    flags = ["--problems", "helmholtz", "--seeds", "1", "--changes"]
    found = gauss_newton_rules.SCRIPT.main([*flags, "no change", "--out", str(tmp_path)])["results"]
    (error,) = found["changes"]["no change"]["helmholtz"]["errors"]
    assert error < 0.02 and f"| no change | {error:.1e}" in capsys.readouterr().out


@pytest.mark.slow
def test_the_rules_script_counts_the_decays_that_are_fitted(tmp_path, one_device, capsys):
    flags = ["--problems", "far", "--changes", "no change", "no move is long"]
    found = gauss_newton_rules.SCRIPT.main([*flags, "--out", str(tmp_path)])["results"]["changes"]
    with_rule, without = (list(filter(None, x["far"]["jacobians"])) for x in found.values())
    assert len(without) < len(with_rule) == 32
    assert f"| {len(with_rule)} ({np.median(with_rule):.0f})" in capsys.readouterr().out


@pytest.mark.slow
def test_the_rules_script_scores_noisy_batches_and_a_smooth_equation(tmp_path, one_device):
    flags = ["--problems", "poisson", "batches", "--changes", "no change"]
    found = gauss_newton_rules.SCRIPT.main([*flags, "--out", str(tmp_path)])["results"]["changes"]
    error, excess = (np.median(run["errors"]) for run in found["no change"].values())
    assert error < 1e-11 and 0 < excess < 0.1


@pytest.mark.slow
def test_the_demo_solves_the_wave_equation(tmp_path, one_device):
    found = wave_demo.SCRIPT.main(["--out", str(tmp_path)])["results"]
    assert found["methods"]["srkcd_gauss_newton"]["error"] < 1.3e-2  # the best of Rathore et al.
    assert (tmp_path / "wave_demo.png").exists()

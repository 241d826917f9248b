import functools

import jax.numpy as jnp
import numpy as np
import pytest

from experiments import scorecard
from experiments.common import results
from experiments.scores import pinns, tables


def test_the_soliton_solves_its_equation(x64):
    equation, (x, t) = pinns.schroedinger(), np.random.default_rng(0).uniform(size=(2, 50))

    def exact(x, t):
        return equation.solution(x, t, jnp)

    for term in (*equation.residuals(exact, x, t), *equation.conditions(exact, x, t)):
        np.testing.assert_allclose(term, 0, atol=1e-10)


def test_the_sensors_follow_the_heat_equation():
    exact, h = pinns.heat().solution, 1e-4
    x, t = np.random.default_rng(0).uniform(size=(2, 50))
    rate = (exact(x, t + h) - exact(x, t - h)) / (2 * h)
    second = (exact(x + h, t) - 2 * exact(x, t) + exact(x - h, t)) / h**2
    np.testing.assert_allclose(rate, pinns.DIFFUSIVITY * second, atol=1e-5)


def test_the_summary_is_a_geometric_mean_with_its_error():
    assert tables.summary([np.log([2.0, 8.0])]) == "4 ×÷ 2"


def short_score(out, *more):
    flags = ["--problems", "softmax-wine", "--seeds", "1", "--budget-scale", "0.01"]
    scorecard.SCRIPT.main([*flags, "--out", str(out), *more])
    found = results.load(out / "scorecard.json", "scorecard")["results"]["variants"]
    (score,) = found["candidate"]["problems"]["softmax-wine"]["scores"]
    return score


def test_a_changed_constant_changes_the_score_and_a_repeat_resumes(tmp_path):
    score = functools.partial(short_score, tmp_path)
    plain = score()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*_runs/**/*.json")}
    assert score() == plain != score("--changes", "_kronecker.momentum.RAMP=300")
    assert saved and all(path.stat().st_mtime_ns == time for path, time in saved.items())


def test_the_adaptive_optimizers_rate_can_be_changed(tmp_path):
    score = functools.partial(short_score, tmp_path, "--method", "srkcd_adaptive", "--changes")
    assert score("learning_rate=1e-12") > score("learning_rate=1.0")


@pytest.mark.parametrize(
    "flags", ["--changes speed=2", "--changes _kronecker.step.NONE=1", "--problems Hahn1"]
)
def test_bad_flags_get_one_line(tmp_path, flags):
    with pytest.raises(SystemExit, match=r"^error: [^\n]*$"):
        scorecard.SCRIPT.main([*flags.split(), "--out", str(tmp_path)])

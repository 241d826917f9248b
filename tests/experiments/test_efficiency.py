import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import efficiency
from experiments.study import convex_problems, methods, network_problems, report, runs
from experiments.study.problem import Problem
from experiments.study.tuning import Search


def test_the_search_walks_to_an_interior_best_and_distrusts_a_lucky_seed():
    variant = methods.Variant("toy", "", None, first_rate=lambda curvature: 2.0**20)

    def score(setting, seed):
        if setting.exponent > 3 or (setting.exponent == 3 and seed > 0):
            return math.nan
        return 10.0 - setting.exponent

    search = Search([variant], 1.0, range(3), margin=1, finalists=2)
    search.complete(lambda trials: [score(*trial) for trial in trials])
    assert search.winners()["toy"].exponent == 2
    assert {1, 2, 3, 4} <= {setting.exponent for setting in search.grid(variant)}


@pytest.mark.parametrize("name", ["SGD cosine", "srkcd constant", "L-BFGS", "Prodigy"])
def test_the_gradients_charged_are_the_calls_made(name):
    calls = []

    def loss(w, batch):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(jnp.cosh(batch * w))

    problem = Problem(lambda seed: jnp.ones(3), loss, np.arange(1.0, 4.0), 20, score=lambda w: 0.0)
    variant = next(v for v in methods.variants(True) if v.name == name)
    curve = runs.run(problem, variant, 0.01, 0, points=4)
    jax.effects_barrier()
    assert curve["gradients"][-1] == 20
    assert 20 <= len(calls) <= (23 if name == "L-BFGS" else 20)  # its last search may overrun


def test_a_step_beyond_the_budget_is_not_applied():
    problem = dataclasses.replace(convex_problems.quadratic(), budget=4)
    variant = next(v for v in methods.variants(True) if v.name == "srkcd constant")
    untouched = problem.score(problem.init(0))
    assert runs.run(problem, variant, 1.0, 0, 1)["score"] == [pytest.approx(untouched, rel=1e-4)]


@pytest.mark.parametrize("name", ["quadratic", "logistic-unscaled", "softmax-wine"])
def test_a_convex_score_is_the_loss_less_a_constant(name):
    problem = efficiency.SELF_CONTAINED[name]()
    first, second = (
        float(problem.loss(problem.init(s), problem.data)) - problem.score(problem.init(s))
        for s in (0, 1)
    )
    assert first == pytest.approx(second, abs=1e-5) and -1e-5 < first < 0.1


def test_the_poisson_loss_vanishes_at_the_exact_solution(monkeypatch):
    def exact(self, params, x):
        return jnp.sin(jnp.pi * x) + 0.1 * jnp.sin(4 * jnp.pi * x)

    monkeypatch.setattr(network_problems.MLP, "apply", exact)
    problem = network_problems.poisson_pinn()
    assert problem.loss(None, problem.data) < 1e-10


def test_the_burgers_loss_of_a_known_field(monkeypatch):
    # x / (1 + t) solves the equation, so only the start and the ends count.
    monkeypatch.setattr(network_problems.MLP, "apply", lambda s, p, z: z[:, :1] / (1 + z[:, 1:]))
    problem, x = network_problems.burgers_pinn(), np.linspace(-1, 1, 32)
    expected = np.mean([(x + np.sin(np.pi * x)) ** 2, 1 / (1 + np.abs(x)) ** 2])
    assert problem.loss(None, problem.data) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", efficiency.ON_MNIST)
def test_the_mnist_networks_start_near_chance(name, digits):
    problem = efficiency.ON_MNIST[name](digits)
    batch = problem.batch(problem.data, problem.order(0), 0)
    assert len(batch.labels) == problem.batch_size
    assert problem.loss(problem.init(0), batch) == pytest.approx(np.log(10), abs=0.25)


@pytest.mark.slow
def test_the_script(tmp_path, one_device):
    flags = "--problems quadratic --budget-scale 0.1 --no-ablations --out".split()  # noqa: SIM905
    found = efficiency.SCRIPT.main([*flags, str(tmp_path)])["results"]["problems"]["quadratic"]
    assert tuple(found["methods"]) == report.METHODS
    for method in found["methods"].values():
        assert len(method["scores"]) == 3 and method["curve"]["gradients"][-1] == 600
        assert max(method["curve"]["score"][-1], 1e-11) == method["scores"][0]
        if method["learning_rate"]:
            rates = [rate for rate, _ in method["grids"][method["variant"]]]
            assert min(rates) < method["learning_rate"] < max(rates)
    scores = {name: report.median(method) for name, method in found["methods"].items()}
    assert 10 * max(scores["srkcd_tuning_free"], scores["Nesterov"]) < scores["SGD"]
    assert len(list(tmp_path.glob("*.png"))) == 3

    earlier = ["--baselines", str(tmp_path / "efficiency.json")]
    again = efficiency.SCRIPT.main([*earlier, *flags, str(tmp_path / "again")])
    for name, method in again["results"]["problems"]["quadratic"]["methods"].items():
        assert method | {"curve": None} == found["methods"][name] | {"curve": None}
        assert method["curve"]["score"] == found["methods"][name]["curve"]["score"]
    rerun = {path.stem.split("=")[-1] for path in tmp_path.glob("again/*_runs/*/*.json")}
    assert rerun == {"srkcd_adaptive", "srkcd_tuning_free", "srkcd_kronecker"}
    with pytest.raises(SystemExit, match="seeds for quadratic is 3, not 2"):
        efficiency.SCRIPT.main([*earlier, "--seeds", "2", *flags, str(tmp_path / "again")])

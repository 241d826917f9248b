"""The programs that are compared do the same work. No test here looks at a clock."""

import jax
import pytest

from experiments import benchmark
from experiments.bench import programs, rival, trips, workloads
from tests import references
from tests.support import assert_close


@pytest.mark.slow
def test_every_way_to_take_the_step_takes_the_papers_step(monkeypatch):
    monkeypatch.setattr(programs, "RATE", 0.5)
    work = workloads.mlp(4, 8, jax.random.key(0))
    gradient = jax.jit(lambda params: jax.grad(work.loss)(params, work.batch))
    expected = references.three_term_step(gradient, work.params, 0.5, 5)
    ours, theirs = programs.srkcd(work, 5).scanned(1), rival.through_diffrax(work, 5)
    assert_close(jax.jit(ours.step)(ours.carry, ours.batch)[0], expected)
    assert_close(jax.jit(theirs.step)(theirs.carry, theirs.batch), expected)


@pytest.mark.slow
def test_the_script_measures_every_group(tmp_path):
    record = benchmark.SCRIPT.main(["--out", str(tmp_path), "--shrink", "32", "--rounds", "1"])
    rows = record["results"]["rows"]
    assert len({row["measure"] for row in rows}) == len(rows) == 66
    assert all(row["value"] > 0 for row in rows if "parameter copies" not in row["measure"])
    copies = [row["value"] for row in rows if "parameter copies" in row["measure"]]
    assert copies[0] == pytest.approx(copies[1]) and copies[2] == pytest.approx(copies[3])


def test_the_count_of_decisions_is_that_of_a_known_program():
    def program(x):
        x = jax.lax.while_loop(lambda x: x < 3, lambda x: x + 1, x)  # four tests
        x = jax.lax.scan(lambda x, _: (jax.lax.cond(x > 0, abs, abs, x), None), x, length=2)[0]
        return jax.lax.platform_dependent(x, cpu=lambda x: program(x), default=lambda x: x)

    assert trips.decisions(program, 0.0) == 6

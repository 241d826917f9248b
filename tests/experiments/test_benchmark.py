"""The programs that are compared do the same work. No test here looks at a clock."""

import jax
import pytest

from experiments import benchmark
from experiments.bench import programs, workloads
from tests import references
from tests.support import assert_close


@pytest.mark.slow
def test_every_way_to_take_the_step_takes_the_papers_step(monkeypatch):
    monkeypatch.setattr(programs, "RATE", 0.5)
    work = workloads.mlp(4, 8, jax.random.key(0))
    gradient = jax.jit(lambda params: jax.grad(work.loss)(params, work.batch))
    expected = references.three_term_step(gradient, work.params, 0.5, 5)
    ours, theirs = programs.srkcd(work, 5).scanned(1), programs.through_diffrax(work, 5)
    assert_close(jax.jit(ours.step)(ours.carry, ours.batch)[0], expected)
    assert_close(jax.jit(theirs.step)(theirs.carry, theirs.batch), expected)


@pytest.mark.slow
def test_the_script_measures_every_group(tmp_path):
    record = benchmark.SCRIPT.main(["--out", str(tmp_path), "--shrink", "32", "--rounds", "1"])
    rows = record["results"]["rows"]
    assert len({row["measure"] for row in rows}) == len(rows) == 59
    assert all(row["value"] > 0 for row in rows if "parameter copies" not in row["measure"])
    copies = [row["value"] for row in rows if "parameter copies" in row["measure"]]
    assert copies[0] == pytest.approx(copies[1]) and copies[2] == pytest.approx(copies[3])

import subprocess
import sys

import pytest

from tests.test_docs import ROOT

# Importing these fails, as it does where only JAX, Optax, Flax and pytest are installed.
ABSENT = "chex diffrax equinox hypothesis matplotlib mpmath optimistix pooch sklearn tqdm tyro"
BARE = f"import sys; sys.modules.update(dict.fromkeys({ABSENT.split()}))"


def run(program):
    done = subprocess.run(
        [sys.executable, "-c", f"{BARE}; {program}"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_backends_tests_need_no_more():
    assert "Chebyshev" in run("import tests.test_backend as t; print(t.Chebyshev)")


@pytest.mark.slow
def test_the_table_names_the_device_and_has_every_optimizer():
    printed = run("from experiments import accelerator; accelerator.main(['--shrink', '32'])")
    header, _, *rows = (line.split("|")[1:-1] for line in printed.splitlines() if line[:1] == "|")
    assert "cpu" in header[0] and len(rows) == 9 and all("(1.00)" in cell for cell in rows[0][1:])
    assert all(float(cell.split()[0]) > 0 for row in rows for cell in row[1:])

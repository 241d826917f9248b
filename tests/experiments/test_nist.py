"""On a made-up problem in the layout of NIST's files."""

import numpy as np
import pytest
import scipy.optimize

from experiments import nist
from experiments.common.errors import InputError
from experiments.fits import files

X = np.linspace(50, 800, 12)
Y = np.round(240 * (1 - np.exp(-5e-4 * X)) + np.random.default_rng(0).normal(size=12) / 10, 3)


def residual(b):
    return b[0] * (1 - np.exp(-b[1] * X)) - Y


BEST = scipy.optimize.least_squares(residual, [240, 5e-4], method="lm", xtol=1e-14, ftol=1e-14).x
TEXT = f"""Dataset Name:  Misra1a   (Misra1a.dat)
Data:          1 Response
  b1 =   500     250     {BEST[0]:.10E}  1.0E+00
  b2 =   0.0001  0.0004  {BEST[1]:.10E}  1.0E-06
Residual Sum of Squares:   {np.sum(residual(BEST) ** 2):.10E}

Data:   y    x
""" + "".join(f"  {y}E0  {x}E0\n" for x, y in zip(X, Y, strict=True))


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "MISRA.DAT").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    (fit,) = files.read_folder(tmp_path)
    np.testing.assert_array_equal(fit.starts, [[500, 1e-4], [250, 4e-4]])
    np.testing.assert_array_equal([fit.x, fit.y], [X, Y])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<html>", "no line with 'Dataset Name:'"),
        (TEXT.replace("Misra1a", "Longley"), "no model is known for Longley"),
        (TEXT[: TEXT.rindex("\n", 0, -1)], "sum of squares"),
    ],
    ids=["other", "linear", "cut short"],
)
def test_a_wrong_file_is_refused(tmp_path, text, cause):
    (tmp_path / "a.dat").write_text(text)
    with pytest.raises(InputError, match=cause):
        files.read_folder(tmp_path)


def test_digits():
    assert nist.digits(np.array([1.001, 2.0]), np.array([1.0, 2.0])) == pytest.approx(3)
    assert nist.digits(np.array([np.nan, 2.0]), np.array([1.0, 2.0])) == 0


def test_the_script(tmp_path, capsys):
    (tmp_path / "a.dat").write_text(TEXT)
    nist.SCRIPT.main(["--data-dir", str(tmp_path), "--out", str(tmp_path), "--updates", "300"])
    assert capsys.readouterr().out.count("2 of 2") == 8


@pytest.mark.parametrize("method", ["one stage", "SciPy, trf", "SciPy, lm"])
def test_no_method_gets_more_jacobians_than_it_is_given(tmp_path, method):
    (tmp_path / "a.dat").write_text(TEXT)
    runs = nist.solve_squares(files.read(tmp_path / "a.dat"), method, 1)
    assert all(run["digits"] < 3 and "jacobians" not in run for run in runs)


def test_a_change_reaches_the_optimizer(tmp_path, capsys):
    """Plain gradient steps cannot fit parameters whose sizes differ a millionfold."""
    (tmp_path / "a.dat").write_text(TEXT)
    flags = ["--data-dir", str(tmp_path), "--out", str(tmp_path), "--updates", "300"]
    changes = ["--changes", "precondition=False", "momentum=False"]
    nist.SCRIPT.main([*flags, "--methods", "srkcd_tuning_free", *changes])
    printed = capsys.readouterr().out
    assert "0 of 2" in printed and "L-BFGS" not in printed

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srkcd_optax import tableaus, theory
from tests import references

rkc_tableaus = st.builds(tableaus.rkc, st.integers(1, 40), st.floats(0, 10))
covered = rkc_tableaus | st.sampled_from([tableaus.heun(), tableaus.midpoint(), tableaus.rk4()])
PROBLEM = theory.Assumptions(lipschitz=2.0, convexity=1.0, noise=3.0)


@given(rkc_tableaus)
def test_rkc_coefficients_are_positive_and_their_row_sums_rise_to_one(tableau):
    rows = np.vstack([tableau.a, tableau.b])
    assert np.all(rows[np.tril_indices_from(rows, -1)] > 0)
    assert np.all(np.diff(rows.sum(axis=1)) > 0) and rows[-1].sum() == pytest.approx(1)
    assert theory.conditions(tableau) == (True, True, ())


@pytest.mark.parametrize(
    ("tableau", "consistent", "bounded"),
    [
        (tableaus.Tableau([[0]], [0.5]), False, True),
        (
            tableaus.Tableau([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6]),
            True,
            False,
        ),
        (tableaus.Tableau([[0]], [2]), False, False),
    ],
)
def test_failed_conditions_are_named(tableau, consistent, bounded):
    result = theory.conditions(tableau)
    assert not result and result[:2] == (consistent, bounded)
    assert len(result.failures) == 2 - consistent - bounded
    with pytest.raises(ValueError, match=r"fails \(ii\)" if consistent else r"fails \(i\)"):
        theory.max_learning_rate(tableau, PROBLEM)


@given(st.integers(1, 12), st.floats(0, 3), st.floats(0.01, 3), st.integers(0, 99))
def test_no_stage_strays_beyond_its_polynomial(stages, damping, rate, seed):
    rng, points = np.random.default_rng(seed), []
    matrix = rng.normal(size=(4, 4))

    def gradient(w):
        points.append(w)
        return np.sin(matrix @ w)

    start = rng.normal(size=4)
    end = references.three_term_step(gradient, start, rate, stages, damping)
    distances = np.linalg.norm(np.array([*points, end]) - start, axis=1)
    bounds = theory.stage_polynomials(
        tableaus.rkc(stages, damping), rate, np.linalg.norm(matrix, 2)
    )
    assert np.all(distances <= bounds * np.linalg.norm(gradient(start)) * (1 + 1e-9))


@given(covered, st.floats(1e-3, 1e3))
def test_the_papers_step_is_admitted_and_the_largest_is_sharp(tableau, lipschitz):
    assumptions = theory.Assumptions(lipschitz)
    largest = theory.max_learning_rate(tableau, assumptions)
    assert largest > 2 / (25 * lipschitz)
    assert theory.descent_coefficient(tableau, largest, assumptions) == pytest.approx(-largest / 2)


def test_heun_worked_by_hand():
    # At L = 2: P_1 = α and P_2 = α + α², so the bracket is α²/2 + (α + α²)²/2.
    assumptions = theory.Assumptions(2.0, alignment=0.5, noise_growth=3.0)
    expected = -0.05 + 2 * 3 * (0.005 + 0.11**2 / 2) + 0.01 * 2 / 4
    assert theory.descent_coefficient(tableaus.heun(), 0.1, assumptions) == pytest.approx(expected)
    # At β = 2 the bracket is 20, and L multiplies all of it: ν = 2 · 20 · 3 / (2 - 1).
    bound = theory.error_bound([1, 11], tableaus.heun(), PROBLEM, beta=2, gamma=19, initial_error=1)
    np.testing.assert_allclose(bound, [120 / 20, 120 / 30])
    far = theory.error_bound(1, tableaus.heun(), PROBLEM, beta=2, gamma=19, initial_error=50)
    assert far == pytest.approx(50)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": 1.0}, "beta must exceed"),
        ({"gamma": 1.0}, "Raise gamma"),
        ({"gamma": 0.0}, "gamma must be"),
        ({"k": 0}, "k counts from 1"),
        ({"initial_error": -1.0}, "initial_error"),
        ({"assumptions": theory.Assumptions(2.0)}, "strong convexity"),
    ],
)
def test_violated_hypotheses(change, message):
    valid = {"k": 1, "assumptions": PROBLEM, "beta": 2.0, "gamma": 19.0, "initial_error": 1.0}
    with pytest.raises(ValueError, match=message):
        theory.error_bound(tableau=tableaus.heun(), **{**valid, **change})


@pytest.mark.parametrize(
    "change", [{"lipschitz": 0}, {"convexity": 3}, {"noise": -1}, {"noise_growth": 0.5}]
)
def test_impossible_constants(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        theory.Assumptions(**{"lipschitz": 2.0, **change})

import numpy as np
import pytest
import qpsolvers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from datatanumba._control import qp as _qp
from datatanumba._control import quadprog as _quadprog
from datatanumba.kernels.decide.qp import INFEASIBLE, SOLVED

seeds = st.integers(0, 2**32)
often = settings(max_examples=5 * settings.default.max_examples)


def problem(seed, rank=None):
    rng = np.random.default_rng(seed)
    size, rows = rng.integers(1, 9), rng.integers(0, 12)
    root = rng.normal(size=(size + 2 if rank is None else min(rank, size), size))
    lower = rng.uniform(-2, 1, size)
    upper = lower + rng.uniform(0.1, 3, size)
    normal = rng.normal(size=(rows, size))
    bound = normal @ rng.uniform(lower, upper) + rng.uniform(0.01, 1, rows)
    return root.T @ root, 3 * rng.normal(size=size), lower, upper, normal, bound


def oracle(H, g, lower, upper, normal, bound):
    rows = (normal, bound) if len(bound) else (None, None)
    return qpsolvers.solve_qp(H, g, *rows, lb=lower, ub=upper, solver="quadprog")


def assert_optimal(x, H, g, lower, upper, normal, bound):
    """A feasible point of a convex problem is optimal if no feasible point beats its tangent."""
    assert ((lower <= x) & (x <= upper)).all() and (normal @ x <= bound + 1e-9).all()
    slope = H @ x + g
    best = linprog(slope, normal, bound, bounds=np.column_stack([lower, upper]))
    assert slope @ x - best.fun <= 2e-6 * (1 + np.abs(H).sum() + np.abs(g).sum())


@often
@given(seeds)
def test_solution_matches_quadprog(seed):
    outcome, x = _qp.solve(_qp.pose(*problem(seed)))
    assert outcome == SOLVED
    assert x == pytest.approx(oracle(*problem(seed)), abs=1e-4)


@often
@given(seeds, st.integers(0, 3))
def test_singular_hessians_are_solved(seed, rank):
    outcome, x = _qp.solve(_qp.pose(*problem(seed, rank)))
    assert outcome == SOLVED
    assert_optimal(x, *problem(seed, rank))


@often
@given(seeds, st.integers(-14, 14), st.sampled_from([None, 1]))
def test_units_do_not_matter(seed, decade, rank):
    H, g, lower, upper, normal, bound = original = problem(seed, rank)
    rng = np.random.default_rng(seed)
    unit, row, cost = (
        10 ** rng.uniform(-6, 6, len(g)),
        10 ** rng.uniform(-6, 6, len(bound)),
        10.0**decade,
    )
    scaled = (cost * H * np.outer(unit, unit), cost * g * unit, lower / unit, upper / unit)
    outcome, x = _qp.solve(_qp.pose(*scaled, normal * unit * row[:, None], bound * row))
    assert outcome == SOLVED
    assert_optimal(np.clip(x * unit, lower, upper), *original)


@often
@given(seeds, st.integers(0, 3))
def test_degenerate_vertices_are_solved(seed, rank):
    H, g, lower, upper, normal, _ = problem(seed, rank)
    upper[0] = lower[0]
    normal = np.round(np.vstack([normal, normal, -normal[:1]]))
    bound = normal @ np.where(g > 0, lower, upper)
    outcome, x = _qp.solve(_qp.pose(H, g, lower, upper, normal, bound))
    assert outcome == SOLVED
    assert_optimal(x, H, g, lower, upper, normal, bound + 1e-12)


@often
@given(seeds)
def test_infeasibility_is_reported_exactly_when_there_is_no_point(seed):
    H, g, lower, upper, normal, bound = problem(seed, seed % 4)
    bound = bound - 1.0
    outcome, x = _qp.solve(_qp.pose(H, g, lower, upper, normal, bound))
    feasible = linprog(0 * g, normal, bound, bounds=np.column_stack([lower, upper])).success
    assert outcome == (SOLVED if feasible else INFEASIBLE)
    assert ((lower <= x) & (x <= upper)).all()


@given(seeds)
def test_rows_in_absolute_values_equal_their_sign_patterns(seed):
    H, g, lower, upper, normal, bound = problem(seed)
    qp = _qp.pose(H, g, lower, upper, normal, bound)
    qp["spread_rows"], qp["spread_size"] = len(bound), len(g)
    qp["spread"] = np.random.default_rng(seed).uniform(0, 0.1, normal.shape)
    outcome, x = _qp.solve(qp)
    expected = oracle(H, g, lower, upper, *_quadprog.linear_rows(qp, ""))
    assert outcome == (INFEASIBLE if expected is None else SOLVED)
    assert expected is None or x == pytest.approx(expected, abs=1e-4)


def test_a_weak_variable_is_not_swamped():
    _, x = _qp.solve(_qp.pose(np.diag([1.0, 1e-12]), [-0.5, -0.25e-12], [-1, -1], [1, 1]))
    assert x == pytest.approx([0.5, 0.25], rel=1e-5)


def test_a_failed_solve_does_not_spoil_the_next():
    qp = _qp.pose(*problem(3))
    expected, gradient = _qp.solve(qp)[1], qp["gradient"].copy()
    qp["gradient"][0] = np.nan
    outcome, x = _qp.solve(qp)
    assert outcome != SOLVED and np.isfinite(x).all()
    qp["gradient"] = gradient
    assert (_qp.solve(qp)[1] == expected).all()

import csv
import math
import operator
from fractions import Fraction

import mpmath
import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from paper_systems import DATA

from datatanumba import interval

finite = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-10, 10)
triples = st.lists(finite, min_size=3, max_size=3).map(sorted)
ARITHMETIC = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}
UNARY = ["sqr", "sqrt", "abs", "exp", "log", "sin", "cos", "tan", "atan", "tanh"]


def holds(result, exact):
    return result[0] <= exact <= result[1]


@pytest.mark.parametrize("name", ARITHMETIC)
@given(triples, triples)
@example([0.1] * 3, [0.7] * 3)
@example([1e308] * 3, [1e308] * 3)
@example([5e-324] * 3, [0.3] * 3)
def test_arithmetic_contains_the_exact_result(name, a, b):
    result = getattr(interval, name)((a[0], a[2]), (b[0], b[2]))
    for x in a:
        for y in b:
            if y or name != "div":
                assert holds(result, ARITHMETIC[name](Fraction(x), Fraction(y)))


@pytest.mark.parametrize("name", UNARY)
@given(triples)
@example([1.5, math.pi / 2, 1.6])
@example([-3.2, -math.pi, -3.0])
def test_functions_contain_the_exact_result(name, a):
    result = getattr(interval, name)((a[0], a[2]))
    exact = {"sqr": lambda x: x * x, "abs": abs}.get(name) or getattr(mpmath, name)
    with mpmath.workprec(1200):
        for x in a:
            if not ((name == "sqrt" and x < 0) or (name == "log" and x <= 0)):
                argument = min(max(x, -1e5), 1e5) if name in ("exp", "tanh") else x
                assert holds(result, exact(mpmath.mpf(argument)))


@given(st.integers(-(10**15), 10**15), st.floats(0, 1), st.floats(0, 1))
def test_no_extremum_or_pole_is_missed(k, below, above):
    with mpmath.workprec(200):
        turn = mpmath.pi * k / 2
        a = (interval.round_down(float(turn - below)), interval.round_up(float(turn + above)))
    assert holds(interval.sin(a), [0, 1, 0, -1][k % 4])
    assert holds(interval.cos(a), [1, 0, -1, 0][k % 4])
    assert k % 2 == 0 or interval.tan(a) == interval.ENTIRE


@given(triples, st.integers(-9, 9))
def test_powers_contain_the_exact_result(a, exponent):
    result = interval.power((a[0], a[2]), exponent)
    assert all(holds(result, Fraction(x) ** exponent) for x in a if x or exponent >= 0)


def test_every_ieee_1788_case_is_contained_and_nearly_tight():
    if not DATA.exists():
        pytest.skip("the reference data is not beside the checkout")
    with (DATA / "interval_cases.csv").open() as file:
        cases = list(csv.DictReader(file))
    assert len(cases) > 600
    for case in cases:
        arguments = [
            (float(case[f"{k}_lo"]), float(case[f"{k}_hi"])) for k in "ab" if case[f"{k}_lo"]
        ]
        lo, hi = getattr(interval, case["op"])(*arguments)
        tightest = float(case["lo"]), float(case["hi"])
        assert lo <= tightest[0] and tightest[1] <= hi, case
        if case["op"] != "tan" and max(map(abs, tightest)) < 1e308:
            assert (lo, hi) == pytest.approx(tightest, rel=1e-14, abs=1e-300), case


@pytest.mark.parametrize("nothing", [interval.EMPTY, (math.nan, 1.0), (2.0, 1.0)])
def test_emptiness_propagates(nothing):
    for name in [*ARITHMETIC, "intersect"]:
        assert getattr(interval, name)(nothing, (0.0, 1.0)) == interval.EMPTY
        assert getattr(interval, name)(interval.ENTIRE, nothing) == interval.EMPTY
    assert all(getattr(interval, name)(nothing) == interval.EMPTY for name in UNARY)
    assert interval.hull(nothing, (1.0, 2.0)) == (1.0, 2.0)


def test_set_operations_and_undefined_arguments():
    assert interval.intersect((0.0, 2.0), (1.0, 3.0)) == (1.0, 2.0)
    assert interval.hull((0.0, 1.0), (2.0, 3.0)) == (0.0, 3.0)
    assert interval.is_empty(interval.intersect((0.0, 1.0), (2.0, 3.0)))
    assert interval.is_empty(interval.sqrt((-2.0, -1.0)))
    assert interval.is_empty(interval.log((-2.0, 0.0)))
    assert interval.is_empty(interval.div((1.0, 2.0), (0.0, 0.0)))


@given(st.integers(0, 2**32))
def test_arrays_contain_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    a, b = np.sort(rng.normal(size=(3, 4, 2))), np.sort(rng.normal(size=(4, 2, 2)))
    exact_a, exact_b = (np.vectorize(Fraction)(m[..., rng.integers(2)]) for m in (a, b))
    product, square = np.empty((3, 2, 2)), np.empty_like(a)
    interval.matmul(a, b, product)
    interval.elementwise(interval.Op.SQR, a, a, square)
    for result, exact in ((product, exact_a @ exact_b), (square, exact_a**2)):
        assert ((result[..., 0] <= exact) & (exact <= result[..., 1])).all()
    lo, hi = interval.norm2(a[0])
    assert Fraction(lo) ** 2 <= (exact_a[0] ** 2).sum() <= Fraction(hi) ** 2


def test_mismatched_arrays_are_refused():
    with pytest.raises(ValueError, match="shapes"):
        interval.matmul(np.zeros((2, 3, 2)), np.zeros((2, 2, 2)), np.zeros((2, 2, 2)))


def test_a_fastmath_caller_does_not_loosen_the_rounding():
    caller = numba.njit(fastmath=True)(lambda a, b: interval.add(a, b))
    assert holds(caller((0.1, 0.1), (0.2, 0.2)), Fraction(0.1) + Fraction(0.2))
    assert caller((math.nan, 1.0), (0.0, 0.0)) == interval.EMPTY

"""Every kind of array is read as the numbers that it stands for, or refused."""

import array
import collections
import copy
import math
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import datatanumba as dn
from datatanumba._base import checks as check

MASKED = np.ma.masked_equal([1.0, -999.0], -999.0)
SINGLE, HALF, DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float16, float))


@pytest.mark.parametrize(
    "value",
    [
        MASKED,
        MASKED.astype(int),
        MASKED.astype(object),
        [MASKED],
        (collections.deque([MASKED]),),
        [1.0, np.ma.masked],
        np.array([1.0, np.ma.masked], dtype=object),
        [1, None],
    ],
)
def test_a_missing_value_becomes_nan(value):
    first, second = check.floats(value, "x").ravel()
    assert first == 1 and math.isnan(second)


def test_masked_samples_are_not_learned():
    inclusion = dn.Inclusion(dn.Model(["x"], f={"x": {"lipschitz": 0}}))
    with pytest.raises(dn.DataError, match="Xdot is nan at sample 1"):
        inclusion.fit([0.0, 0.0], MASKED, [])
    assert inclusion.observe([0.0], MASKED[1:], []) == dn.Status.BAD_MEASUREMENT
    assert len(inclusion) == 0 and len(inclusion.fit([0.0], MASKED[:1], [])) == 1


@pytest.mark.parametrize(
    "value",
    [
        ["1.5"],
        np.array(["1.5"], dtype=object),
        np.array([np.complex128(1 + 1j)], dtype=object),
        [1j],
        np.array([1], "m8[s]"),
        np.array([np.timedelta64(1, "ns")], dtype=object),
        np.zeros(1, [("x", float)]),
        [[1.0], [1.0, 2.0]],
        {1.0},
    ],
)
def test_what_is_not_real_numbers_is_refused(value):
    with pytest.raises(dn.DataError, match="x must be an array of real numbers"):
        check.floats(value, "x")


def test_a_duration_is_not_taken_for_its_count_of_units():
    with pytest.raises(dn.ModelError, match="dt must be a number"):
        check.period(np.timedelta64(10, "ns"))


def test_numbers_of_every_type_convert():
    mixed = [Fraction(1, 4), Decimal("0.5"), np.longdouble(2), True, 10**400, -(10**400)]
    assert check.floats(mixed, "x").tolist() == [0.25, 0.5, 2, 1, math.inf, -math.inf]
    assert check.floats(np.array([1.5], ">f8"), "x").tolist() == [1.5]


@pytest.mark.parametrize(
    "value, precision",
    [
        ([0.1, 1], DOUBLE),
        ([np.float32(0.1), 0.1], SINGLE),
        ([[0.1], np.zeros(1, np.float16)], HALF),
        (np.array([np.float32(0.1), 0.1], dtype=object), SINGLE),
        (collections.deque([np.float32(0.1), 0.1]), SINGLE),
        (array.array("f", [0.1]), SINGLE),
        (MASKED.astype(np.float32), SINGLE),
        (np.zeros(1, ">f4"), SINGLE),
    ],
)
def test_the_least_precise_item_sets_the_precision(value, precision):
    assert check.precision_of(None, value) == precision


@pytest.mark.parametrize(
    "value, exact",
    [
        (Fraction(1, 3), Fraction(1, 3)),
        (Decimal("0.1"), Fraction(1, 10)),
        (2**53 + 1, 2**53 + 1),
        (np.uint64(2**64 - 1), 2**64 - 1),
        (np.longdouble(1) / 3, Fraction(*(np.longdouble(1) / 3).as_integer_ratio())),
        (0.1, Fraction(0.1)),
    ],
)
def test_a_box_rounds_its_ends_outward(value, exact):
    box = dn.Box([value], [value])
    lo, hi = box.lo.item(), box.hi.item()
    assert lo <= exact <= hi <= math.nextafter(lo, math.inf) and (lo == hi) == (lo == exact)
    assert box.contains([value]) and dn.Box([lo], [lo]).contains([value]) == (lo == exact)


def test_a_box_holds_no_masked_value():
    assert not dn.Box([0, -1000], [2, 0]).contains(MASKED)
    with pytest.raises(dn.DataError, match="NaN"):
        dn.Box(MASKED, [2, 2])


def test_a_status_prints_its_names_and_still_formats_as_a_number():
    status = dn.Status.LEARNING | dn.Status.NO_ENCLOSURE
    assert str(status) == f"{status}" == "LEARNING|NO_ENCLOSURE"
    assert f"{dn.Status.OK:>4} {dn.Status.OK:3s}|" == "  OK OK |"
    assert f"{status:d} {status:02x} {status:03} {status:#b}" == "3 03 003 0b11"


@pytest.mark.parametrize("protocol", [None, *range(pickle.HIGHEST_PROTOCOL + 1)])
def test_boxes_flags_and_errors_survive_copying(protocol):
    things = dn.Box([0, 1], [2, math.inf]), dn.Status(3), dn.ContradictionError("no", 4, "x")
    twins = (
        copy.deepcopy(things) if protocol is None else pickle.loads(pickle.dumps(things, protocol))
    )
    box, status, error = twins
    assert repr(box) == repr(things[0]) and box.lo is not things[0].lo and status is things[1]
    assert (type(error), str(error), error.sample, error.state) == (type(things[2]), "no", 4, "x")

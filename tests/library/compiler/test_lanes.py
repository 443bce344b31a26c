from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from datatanumba._compiler.build import SIZE_CLASSES, Build
from datatanumba._compiler.jit import VECTOR, entry
from datatanumba._compiler.lanes import Box, Vec, greatest, lo, mid, rad, total, widen
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Array, Record, sized
from datatanumba._compiler.workspace import Workspace


class Operands(Record):
    a: Box
    b: Box
    v: Vec
    out: Array[Box] = sized(6)
    centre: Vec
    radius: Vec
    sums: Array[float] = sized(2)


open_operands = opener(Operands)


@entry("a test", VECTOR)
def operate(buffer):
    w = open_operands(buffer)
    w.out[0], w.out[1], w.out[2] = w.a + w.b, w.a - w.b, w.a * w.b
    w.out[3], w.out[4], w.out[5] = w.a * w.v, w.a / w.v, widen(lo(w.a), w.v * w.v * 0.0 + 0.1)
    w.centre, w.radius = mid(w.a), rad(w.a)
    w.sums[0], w.sums[1] = total(w.v), greatest(w.v)


@given(st.integers(0, 2**32), st.integers(0, 40), st.sampled_from(SIZE_CLASSES))
def test_box_arithmetic_contains_the_exact_result(seed, decades, size):
    rng, w, exact = (
        np.random.default_rng(seed),
        Workspace(Operands, Build(*size)),
        np.vectorize(Fraction),
    )
    for name in "abv":
        shape = w[name].shape
        w[name] = np.sort(rng.normal(size=shape) * 10 ** rng.uniform(-decades, decades, shape), 0)
    operate[w.build](w.buffer)
    v, tenth = exact(w["v"]), Fraction(0.1)
    for a in exact(w["a"]):
        for b in exact(w["b"]):
            results = [a + b, a - b, a * b, a * v, a / v, exact(w["a"][0]) + tenth]
            assert ((w["out"][:, 0] <= results) & (results <= w["out"][:, 1])).all()
        assert (abs(a - exact(w["centre"])) <= w["radius"]).all()
    assert abs(Fraction(w["sums"][0]) - v.sum()) <= 2.0**-50 * abs(v).sum()
    assert w["sums"][1] == w["v"].max()

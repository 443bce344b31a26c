"""Interval arithmetic holds on each ARM target, with its own processor and C library."""

import csv
import subprocess

import mpmath
import numpy as np
import pytest
from paper_systems import DATA

from datatanumba import interval
from datatanumba._compiler.build import Build
from datatanumba._compiler.c_functions import Call, Doubles
from datatanumba._compiler.exact import specialise_workspaces
from datatanumba._compiler.lanes import Box, box
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Record
from datatanumba._compiler.workspace import Workspace
from datatanumba._export.library import Interface, build_library, write_all
from datatanumba._export.rehearsal import literal
from datatanumba._export.toolchains import TOOLCHAINS
from datatanumba.interval import Op

# Beyond the scalar operations: the sum and the product of the lanes.
LANE_ADD, LANE_MUL = 100, 101
DRIVER = """
#include <math.h>
#include <stdio.h>
#include "t.h"
static t_state state;
static const double cases[][5] = %s;
int main(void) {
    for (unsigned i = 0; i < sizeof cases / sizeof cases[0]; i++) {
        double out[2];
        t_apply(&state, cases[i], out);
        printf("%%.17g %%.17g\\n", out[0], out[1]);
    }
    return 0;
}
"""


class Result(Record):
    value: Box


open_result = opener(Result)


def apply(buffer, case, out) -> None:
    if case[0] < LANE_ADD:
        out[0], out[1] = interval.apply(int(case[0]), (case[1], case[2]), (case[3], case[4]))
    else:
        result, a, b = open_result(buffer), box(case[1], case[2]), box(case[3], case[4])
        result.value = a + b if case[0] == LANE_ADD else a * b
        out[0], out[1] = result.at.value[2]


@pytest.fixture(scope="module", params=["aarch64", "cortex-m7"])
def on_target(request, tmp_path_factory):
    toolchain, folder = TOOLCHAINS[request.param], tmp_path_factory.mktemp("target")
    if reason := toolchain.missing():
        pytest.skip(reason)
    function = Call("apply", "", apply, [Doubles("given", 5), Doubles("out", 2, written=True)])
    exact = specialise_workspaces([Workspace(Result, Build(8, 4))], width=3)
    files, _ = build_library(Interface("t", "state", "", [function]), exact, request.param, print)

    def evaluate(cases):
        write_all(
            folder, files | toolchain.board_files() | {"a.c": (DRIVER % literal(cases)).encode()}
        )
        command = toolchain.build(folder, ["a.c", "libt.a"], folder / "program")
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return np.array(printed.split(), float).reshape(-1, 2).tolist()

    return evaluate


def test_results_hold_the_exact_ones(on_target):
    rng, names = (
        np.random.default_rng(0),
        ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt"),
    )
    exact = {Op[name.upper()]: lambda a, b, name=name: getattr(mpmath, name)(a) for name in names}
    exact |= {op: mpmath.fadd for op in (Op.ADD, LANE_ADD)} | {
        op: mpmath.fmul for op in (Op.MUL, LANE_MUL)
    }
    exact[Op.DIV] = mpmath.fdiv
    cases = []
    for op in exact:
        sizes = (
            10
            ** np.r_[rng.uniform(-3, 2.5, 400), rng.uniform(-320, 14 if op != Op.EXP else 2, 200)]
        )
        for a, b in (sizes * rng.choice([-1, 1], 600)).reshape(-1, 2):
            a = abs(a) if op in (Op.LOG, Op.SQRT) else a
            cases.append([int(op), a, a, b, b])
    with mpmath.workprec(2200):
        for (op, a, _, b, _), (lo, hi) in zip(cases, on_target(cases), strict=True):
            truth = exact[op](mpmath.mpf(a), mpmath.mpf(b))
            assert lo <= truth <= hi, (op, a, b)
            assert (
                abs(truth) > 1e300
                or hi - lo <= 1e-13 * abs(truth) + 1e-99
                or op in (Op.SIN, Op.COS)
            )


def test_results_hold_those_of_ieee_1788(on_target):
    if not DATA.exists():
        pytest.skip("the reference data is not beside the checkout")
    with (DATA / "interval_cases.csv").open() as file:
        rows = list(csv.DictReader(file))
    ends = ("a_lo", "a_hi", "b_lo", "b_hi")
    cases = [[int(Op[row["op"].upper()]), *(float(row[key] or 0) for key in ends)] for row in rows]
    for row, (lo, hi) in zip(rows, on_target(cases), strict=True):
        tightest = float(row["lo"]), float(row["hi"])
        assert lo <= tightest[0] and tightest[1] <= hi, row
        if row["op"] != "tan" and max(map(abs, tightest)) < 1e308:
            assert (lo, hi) == pytest.approx(tightest, rel=1e-14, abs=1e-300), row
    assert len(rows) > 600

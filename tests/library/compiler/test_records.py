"""A kernel's signature says what it may touch, and a mistake in one is caught early."""

import pickle
import subprocess
import sys

import numpy as np
import paper_systems as paper
import pytest

from datatanumba._compiler.build import Build
from datatanumba._compiler.jit import INTEGER, VECTOR, entry
from datatanumba._compiler.lanes import Vec, splat
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Constants, Matrix, Record, by_sample, sized
from datatanumba._compiler.workspace import Workspace

KERNEL = """
from datatanumba._compiler.jit import kernel
from datatanumba._compiler.lanes import Box, mag, pad
from datatanumba.kernels.learn.side import Side, lipschitz_change
from datatanumba.kernels.predict.flow import Sweep

@kernel
def example(side: Side, sweep: Sweep) -> Box:
    lipschitz_change(side, mag(sweep.speed), sweep.change)
    sweep.hint = pad(sweep.change[0])
    lipschitz_change(side, mag(sweep.sped), sweep.change)  # attr-defined
    lipschitz_change(side, sweep.speed, sweep.change)  # arg-type
    lipschitz_change(sweep, sweep.hint, sweep.change)  # arg-type
    sweep.hint = sweep.speed * 2.0  # assignment
    side.n = 3  # misc
    return sweep.states + sweep.hint
"""


def test_mypy_refuses_a_misspelt_field_and_a_box_for_a_vec(tmp_path):
    (tmp_path / "example.py").write_text(KERNEL)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "example.py"]
    pytest.importorskip("mypy")
    done = subprocess.run(command, cwd=paper.ROOT, capture_output=True, text=True)
    errors = [line for line in done.stdout.splitlines() if ": error:" in line]
    found = [(int(line.split(":")[1]), line.rpartition("[")[2][:-1]) for line in errors]
    marked = enumerate(KERNEL.splitlines(), 1)
    assert found == [(i, line.partition("# ")[2]) for i, line in marked if "#" in line]


class Fixed(Constants):
    gain: float


class Example(Record):
    fixed: Fixed
    total: Vec
    table: Matrix[Vec] = sized("rows", 3)
    wide: Matrix[Vec] = by_sample(1, 1)


open_example = opener(Example)


@entry("a test", VECTOR, INTEGER, INTEGER, INTEGER)
def poke(buffer, row, column, lane):
    example = open_example(buffer)
    example.table[row, column, lane] = example.fixed.gain


def workspace(checked=False):
    w = Workspace(Example, Build(8, 4, checked=checked), {"rows": 2})
    w["fixed.gain"] = 7.0
    return w


def test_python_and_a_kernel_see_the_same_field_even_after_pickling():
    w = pickle.loads(pickle.dumps(workspace()))
    poke[w.build](w.buffer, 1, 2, 5)
    assert w["table"].shape == (2, 3, 8) and np.argwhere(w["table"] == 7).tolist() == [[1, 2, 5]]


@pytest.mark.parametrize("index", [(2, 0, 0), (0, 3, 0), (0, 0, 8), (-1, 0, 0)])
def test_a_checked_build_names_the_kernel_with_a_bad_index(index):
    w = workspace(checked=True)
    poke[w.build](w.buffer, 1, 2, 7)
    with pytest.raises(IndexError, match="out of range in the kernel poke"):
        poke[w.build](w.buffer, *index)


def test_a_kernel_cannot_write_a_constant():
    @entry("a test", VECTOR)
    def write(buffer):
        open_example(buffer).fixed.gain = 1.0

    with pytest.raises(Exception, match="cannot write to a record of constants"):
        write[Build(8, 4)]


def test_lanes_of_samples_do_not_mix_with_lanes_of_states():
    @entry("a test", VECTOR)
    def mix(buffer):
        open_example(buffer).total = open_example(buffer).wide[0, 0] + splat(1.0)

    with pytest.raises(Exception, match="lanes of one operand are samples"):
        mix[Build(8, 4)]

"""Size classes, the checked build, and running where Numba is told not to compile."""

import os
import subprocess
import sys

import numpy as np
import paper_systems as paper
import pytest

import datatanumba as dn
from datatanumba._compiler.build import CHECK_VARIABLE, CODES, Build
from datatanumba._compiler.gate import REFUSED, gate
from datatanumba.kernels.tick import tick
from scripts import soak
from scripts.random_systems import FORMS, IMPERFECTIONS, SIDE_INFORMATION, random_system


def controller(n, m, seed=0):
    model = random_system(seed, SIDE_INFORMATION + FORMS, n, m).model
    return dn.Controller(dn.Inclusion(model), dn.Cost(Q=np.eye(n)), 0.01)


def test_models_of_one_size_class_share_their_code():
    assert controller(1, 1)._tick is controller(8, 4)._tick
    assert controller(9, 1)._tick is controller(2, 5)._tick is not controller(8, 4)._tick


def test_both_size_classes_give_the_same_flight(monkeypatch):
    def commands():
        system = random_system(3, SIDE_INFORMATION + FORMS, 3, 2)
        control = dn.Controller(dn.Inclusion(system.model), dn.Cost(Q=np.eye(3)), 0.01)
        x, u = np.ones(3), np.zeros(2)
        for _ in range(80):
            u = control.step(x, system.rate(x, u))
            x = system.step(x, u, u, 0.01)[0]
        assert control.certified
        return np.r_[x, u, control.next_state.lo]

    small, large = commands(), Build.fitting(16, 8)
    monkeypatch.setattr(Build, "fitting", lambda n, m: large)
    assert commands() == pytest.approx(small, rel=1e-9)


def test_a_build_is_found_again_from_its_code():
    for build in (Build(8, 4), Build(16, 8, checked=True).having(timed=True)):
        assert Build.from_code(build.code) == build and 0 <= build.code < CODES


def test_the_gate_takes_plain_vectors_alone():
    control, x, frozen = controller(2, 1), np.zeros(2), np.zeros(1)
    frozen.flags.writeable = False

    def call(x, xdot=None, out=None):
        out = np.zeros(1) if out is None else out
        return gate(tick, control._control.build)(*control.handle, x, xdot, frozen, out)

    assert call(x, x) >= 0 and call(x, out=frozen) == REFUSED
    others = [0, 0], x.astype("f4"), x.astype(">f8"), x.astype(int), x[:, None], np.zeros(4)[::2]
    for other in (*others, np.ma.array(x), "ab", np.float64(0)):
        assert call(other) == call(x, other) == REFUSED
    assert call(None) == REFUSED


@pytest.mark.parametrize("size", [(1, 1), (3, 2), (8, 4)])
def test_no_index_leaves_its_array(monkeypatch, size):
    monkeypatch.setenv(CHECK_VARIABLE, "1")
    monkeypatch.setattr(soak, "random_system", lambda *given: random_system(*given, *size))
    names, certified = (*SIDE_INFORMATION, *FORMS, *IMPERFECTIONS, *soak.OPTIONS), 0
    for seed in range(25):
        chosen = np.random.default_rng(seed).random(len(names)) < 0.4
        tally = soak.fly(seed, {"jitter", *np.compress(chosen, names)}, 50)
        assert not any(tally[fault] for fault in soak.FAULTS)
        certified += tally["certified"]
    assert certified > 500 and dn.Inclusion(dn.Model(["x"]))._memory.build.checked


def test_the_library_works_with_numbas_compiler_turned_off(tmp_path):
    code = """
import datatanumba as dn
from datatanumba._control import qp
print(round(qp.solve(qp.pose([[2]], [-1], [0], [9]))[1][0], 6), dn.interval.abs((-2.0, 1.0)))
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=paper.ROOT,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "0.5 (0.0, 2.0)", done.stderr


def test_processes_that_start_together_compile_once(tmp_path):
    code = "from datatanumba._control.qp import *; solve(pose([[2]], [-1], [0], [9]))"
    options = {"cwd": paper.ROOT, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    command = [sys.executable, "-c", code]
    both = [subprocess.Popen(command, stderr=subprocess.PIPE, **options) for _ in range(2)]
    assert sorted(b"compiling" in each.communicate()[1] for each in both) == [False, True]
    assert [each.returncode for each in both] == [0, 0]

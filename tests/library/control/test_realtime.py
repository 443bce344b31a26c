"""The promises of an embedded tick: no allocation, bounded loops, no GIL, no stale code."""

import os
import subprocess
import sys
import threading
import tracemalloc

import numba
import numpy as np
import paper_systems as paper
import pytest

import datatanumba as dn
from datatanumba._compiler import jit as _jit
from datatanumba.kernels.predict.flow import ENCLOSURE_PASSES
from scripts import soak
from scripts.latency import flights, worst_case
from scripts.random_systems import IMPERFECTIONS, SIDE_INFORMATION


def python(code, **options):
    options = {"cwd": paper.ROOT, "capture_output": True, "text": True, "timeout": 300} | options
    done = subprocess.run([sys.executable, "-c", code], **options)
    assert done.returncode == 0, done.stderr
    return done


def test_compiled_code_allocates_nothing_on_any_class_of_input():
    code = """
import numba, numpy as np
from numba.core.runtime import rtsys
from scripts.latency import worst_case

def allocations(call):
    before = rtsys.get_allocation_stats().alloc
    call()
    return rtsys.get_allocation_stats().alloc - before

control = numba.njit(lambda: np.zeros(3).sum())
control()
out = np.empty(2)
cases = [case for name in worst_case.CLASSES for case in worst_case.cases(name, 2)]
print(allocations(control), sum(allocations(lambda: c.step(*i, out=out)) for c, i in cases))
"""
    assert python(code, env=os.environ | {"NUMBA_NRT_STATS": "1"}).stdout.split() == ["1", "0"]


def test_a_kernel_that_allocates_does_not_compile():
    with pytest.raises(Exception, match="NRT"):
        _jit.program(lambda: np.zeros(3).sum())()


def test_a_tick_and_a_change_of_cost_make_no_array():
    recording, out = flights.planar_flight(300), np.empty(2)
    controller, kept = recording.controller(), []
    costs = [controller.cost, dn.Cost.tracking(controller.inclusion.model, {"vy": 1, "omega": 0})]
    controller.cost = costs[1]

    def arrays_kept(**options):
        tracemalloc.start()
        for i, tick in enumerate(recording.ticks):
            controller.cost = costs[i % 2]
            controller.set_target(*tick.target)
            kept.append(controller.step(tick.x, tick.xdot, **options))
        numpy_only = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        traces = tracemalloc.take_snapshot().filter_traces([numpy_only]).traces
        tracemalloc.stop()
        return len(traces)

    assert arrays_kept(out=out) == 0 and arrays_kept() == 300


def assert_within_the_documented_bounds(controller):
    c, w = controller._control, controller.inclusion._memory
    m, rows, costed = w["side.m"], c["task.constraints.count"], c["task.goal.cost.costed"]
    assert c["sweep.passes"] <= 2 * ENCLOSURE_PASSES == 24
    assert c["choice.solves"] <= 4 + (2**m if c["task.settings.optimistic"] else 1)
    patterns = (rows + 4) * m**2 * (rows > 0)
    assert c["choice.iterations"] <= c["choice.solves"] * (
        8 + 4 * (m + max(rows, costed)) + 2 * (rows + 4 * costed) + patterns
    )


@pytest.mark.parametrize("name", worst_case.CLASSES)
def test_iteration_counts_stay_bounded_on_the_worst_inputs(name):
    for controller, inputs in worst_case.cases(name, 5):
        controller.step(*inputs)
        assert_within_the_documented_bounds(controller)


def test_iteration_counts_stay_bounded_on_random_systems(monkeypatch):
    step, solves = dn.Controller.step, []

    def checked(controller, *arguments, **options):
        command = step(controller, *arguments, **options)
        assert_within_the_documented_bounds(controller)
        solves.append(int(controller._control["choice.solves"]))
        return command

    monkeypatch.setattr(dn.Controller, "step", checked)
    for seed in range(20):
        soak.fly(seed, {*SIDE_INFORMATION, *IMPERFECTIONS, "optimistic", "constraints"}, 40)
    assert max(solves) > 5  # The orthants were reached.


def first_order_controller():
    model = dn.Model(["x"], {"u": (-5, 5)}, {"x": {"lipschitz": 0}}, {"x": {"u": {"lipschitz": 0}}})
    return dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"x": 0}), 0.01)


def test_the_tick_runs_in_a_users_own_compiled_loop():
    @numba.njit(nogil=True)
    def loop(handle, x):
        u, lo, hi, missed = np.zeros(1), np.zeros(1), np.zeros(1), 0
        dn.compiled.set_target(handle, np.full(1, 2.0), None)
        for _ in range(100):
            status = dn.compiled.step(handle, x, 1 + 3 * u, None, u)
            dn.compiled.next_state(handle, lo, hi)
            x += 0.01 * (1 + 3 * u)
            missed += not lo[0] <= x[0] <= hi[0]
        return status, missed

    controller, x = first_order_controller(), np.zeros(1)
    assert loop(controller.handle, x) == (0, 0) and x == pytest.approx(2)
    assert controller.certified and controller.next_state.contains(x)
    with pytest.raises(ValueError, match="one value per state"):
        loop(controller.handle, np.zeros(2))


def test_the_tick_releases_the_gil():
    """With thread switches turned off, another thread runs only if the GIL is released."""
    controller, x, out = first_order_controller(), np.zeros(1), np.zeros(1)
    go, ran = threading.Lock(), []
    go.acquire()
    other = threading.Thread(target=lambda: (go.acquire(), ran.append(True)))
    other.start()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        go.release()
        sum(range(10**6))
        assert not ran
        for _ in range(10**6):
            if not ran:
                controller.step(x, None, out=out)
        assert ran
    finally:
        sys.setswitchinterval(interval)
        other.join()


def test_importing_loads_only_numpy_and_numba():
    modules = python("import sys, datatanumba; print(*sys.modules)").stdout.split()
    assert not {"matplotlib", "qpsolvers", "quadprog", "tqdm", "firmware_sim"} & set(modules)

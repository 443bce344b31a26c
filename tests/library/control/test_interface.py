"""Whatever way a controller is called, copied or changed, its certificates stay true."""

import copy
import pickle
import subprocess
import sys
import tracemalloc

import numba
import numpy as np
import pytest
import readme_plant as readme

import datatanumba as dn
from datatanumba import Status


def integrator(limits=(-1, 1), gain=1, target=0.5, dt=1.0, **options):
    model = dn.Model(["x"], {"u": limits}, G={"x": {"u": {"known": gain}}})
    return dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"u": target}), dt, **options)


def through_pickle(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("twin_of", [copy.copy, copy.deepcopy, through_pickle])
@pytest.mark.parametrize("periods", [0, 2.5])
def test_a_copy_goes_on_like_the_original_and_apart_from_it(twin_of, periods):
    plant = readme.Plant(periods)
    original = readme.controller(delay=periods * readme.DT, rate_limit=700)
    plant.run(original, 20)
    twin, courses = twin_of(original), []
    for controller in (twin, original):
        controller.cost = twin_of(dn.Cost.tracking(controller.inclusion.model, {"v": 3}))
        controller.constraints = {"v": (-9, 2.5)}
        courses.append(copy.deepcopy(plant).run(controller, 80)[0])
    assert (courses[0] == courses[1]).all() and 2.45 < courses[0].max() <= 2.5
    twin.step([np.nan])
    assert original.certified and not twin.certified


def test_a_controller_works_in_a_new_process():
    plant, controller = readme.Plant(), readme.controller()
    plant.run(controller, 20)
    code = (
        "import pickle, sys; c = pickle.load(sys.stdin.buffer); c.step([1.9]); print(c.next_state)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps(controller),
        capture_output=True,
        check=True,
    )
    controller.step([1.9])
    assert controller.certified and done.stdout.decode().strip() == str(controller.next_state)


def test_the_deepest_expression_can_be_copied():
    f, G = {"x": {"known": "+".join("x" * 200)}}, {"x": {"u": {"known": 1}}}
    controller = dn.Controller(dn.Inclusion(dn.Model(["x"], {"u": (0, 0)}, f, G)), dn.Cost(), 1e-4)
    for twin in (copy.deepcopy(controller), through_pickle(controller)):
        twin.step([1.0])
        assert twin.certified and twin.next_state.contains(np.exp(0.02))


def lagging(tau, known_f=True, **options):
    """Return a controller of `x' = 2 a`, and the plant's step."""
    noise = {"input": {"u": options.pop("noise", 0.0)}}
    f = {} if known_f else {"x": {"lipschitz": 0, "bounds": (-1, 1)}}
    G = {"x": {"u": {"known": 2}}}
    model = dn.Model(["x"], {"u": (-10, 10)}, f, G, lag={"u": tau}, noise=noise)
    left = np.exp(-0.01 / tau) if tau else 0.0

    def step(x, a, u):
        return x + 2 * (u * 0.01 + (a - u) * tau * (1 - left)), u + (a - u) * left

    cost = dn.Cost.tracking(model, {"u": 0})
    return dn.Controller(dn.Inclusion(model), cost, 0.01, u0=0, **options), step


@pytest.mark.parametrize(
    "told, widest",
    [({"applied": np.array([5.0])}, 1e-9), ({"applied": [5]}, 1e-9), ({"u": [5.0]}, 0.2)],
)
def test_boxes_hold_after_an_override_of_a_lagging_actuator(told, widest):
    controller, step = lagging(0.2)
    controller.step([0.0])
    x, a = step(0.0, 0.0, 5.0)
    for k in range(100):
        (u,) = controller.step(np.array([x]), **told if k == 0 else {})
        x, a = step(x, a, u)
        assert controller.next_state.contains(x) and controller.next_state.width < widest
    assert controller.missed_boxes == ("u" in told)


@pytest.mark.parametrize("how", ["u once", "u always", "applied"])
@pytest.mark.parametrize("tau, shift, noise", [(0, 0.04, 0.05), (0.5, 1, 0.02), (0, 1, 0)])
def test_a_declared_override_is_no_change_of_the_system(how, tau, shift, noise):
    controller, step = lagging(tau, known_f=False, noise=noise, differenced=True)
    x = a = 0.0
    told = {}
    for k in range(30):
        (u,) = controller.step([x], **told) + shift * (k == 20)
        assert Status.MODEL_CHANGED not in controller.status
        x, a = step(x, a, u)
        told = {"applied": [u]} if how == "applied" else {"u": [a]}
        told = told if k == 20 or how != "u once" else {}
    assert len(controller.inclusion) == 29 and controller.certified


def test_a_noisy_reading_of_the_input_does_not_excuse_a_large_miss():
    controller, step = lagging(0, known_f=False, noise=0.01, differenced=True)
    x = a = 0.0
    for _ in range(20):
        (u,) = controller.step([x], u=[a])
        x, a = step(x, a, u)
    assert controller.certified and Status.MODEL_CHANGED not in controller.status
    controller.step(controller.next_state.hi + 0.05, u=[a])
    assert Status.MODEL_CHANGED in controller.status


def test_the_rate_limit_counts_from_the_applied_command():
    controller = integrator(rate_limit=0.1, u0=0)
    assert controller.step([0.0], applied=[-0.7]) == pytest.approx(-0.6)


def test_an_applied_command_that_is_missing_or_refused_leaves_no_wrong_box():
    controller, step = lagging(0.2)
    with pytest.raises(dn.DataError, match="x must have the shape"):
        controller.step(np.zeros(2), applied=np.array([5.0]))
    with pytest.raises(dn.DataError, match="applied must have the shape"):
        controller.step(np.zeros(1), applied=np.zeros(2))
    controller.step(np.zeros(1))
    assert controller.certified and controller.next_state.contains(0.0)
    x, a = step(0.0, 0.0, 10.0)
    (u,) = controller.step([x], applied=[np.nan])
    assert controller.status == Status.BAD_MEASUREMENT and "applied" in controller.diagnosis
    x, a = step(x, a, u)
    (u,) = controller.step([x])
    assert controller.certified and controller.next_state.contains(step(x, a, u)[0])


def test_compiled_code_can_declare_an_override():
    controller, step = lagging(0.2)
    x, a = step(0.0, 0.0, 5.0)
    out = np.zeros(1)
    call = numba.njit(lambda h, x, out, sent: dn.compiled.step(h, x, None, None, out, sent))
    with pytest.raises(ValueError, match="applied"):
        call(controller.handle, np.array([x]), out, np.zeros(2))
    assert call(controller.handle, np.array([x]), out, np.array([5.0])) == 0
    assert controller.next_state.contains(step(x, a, out[0])[0])


@pytest.mark.parametrize("name", ["x", "xdot", "u", "applied", "target"])
def test_a_masked_value_is_a_bad_measurement(name):
    controller, missing = integrator(u0=0), np.ma.masked_equal([0.25], 0.25)
    arguments = {"x": np.zeros(1), name: missing}
    controller.set_target(arguments.pop("target", None))
    controller.step(**arguments)
    assert controller.status == Status.BAD_MEASUREMENT and "missing" in controller.diagnosis


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.longdouble, ">f8", ">f4"])
@pytest.mark.parametrize(
    "limits, target, gain", [((-1e-6, 1e-6), 1e-7, 1e6), ((0.1, 0.3), 1, 1), ((0.1, 0.3), 0, 1)]
)
def test_the_command_in_any_out_is_within_the_limits_and_certified(kind, limits, target, gain):
    controller, out = integrator(limits, gain, target), np.zeros(1, kind)
    assert controller.step([0.0], out=out) is out
    u = float(out[0])
    assert limits[0] <= u <= limits[1] and u == pytest.approx(np.clip(target, *limits), rel=0.3)
    assert controller.certified and controller.next_state.contains(gain * u)


@pytest.mark.parametrize(
    "kind, options",
    [
        (np.float16, {"limits": (0, 2e5)}),
        (np.float32, {"limits": (0.1, 0.1)}),
        (np.float16, {"u0": 0.7, "rate_limit": 1e-5}),
    ],
)
def test_an_out_that_cannot_hold_the_command_is_refused(kind, options):
    with pytest.raises(dn.DataError, match="use float64"):
        integrator(**options).step([0.0], out=np.zeros(1, kind))


def test_a_short_out_keeps_the_rate_limit():
    controller, out = integrator(target=1, rate_limit=0.0123, u0=0), np.zeros(1, np.float16)
    commands = [0.0, *(float(controller.step([0.0], out=out)[0]) for _ in range(100))]
    assert np.diff(commands).max() <= 0.0123 and commands[-1] == 1


@pytest.mark.parametrize("kind, dt", [(np.float32, 0.01), (np.float32, 1e-6), (np.float16, 0.01)])
def test_a_short_measurement_costs_no_commands(kind, dt):
    controller = integrator((0, 2000), 1e-3, 1500, dt, rate_limit=100, u0=1000)
    controller.step(np.zeros(1, kind))
    best = 0.5 * (1000 + 100 * dt - 1500) ** 2
    assert abs(best - controller.predicted_cost) <= controller.suboptimality < 1e-3


def test_a_refused_target_changes_nothing():
    controller = integrator()
    for wrong in (np.array([1j]), np.array(["1"]), {"x": "1"}, {"y": 1.0}, np.zeros(2)):
        with pytest.raises(dn.Error):
            controller.set_target(wrong, {"u": -1.0})
    assert controller.step([0.0]) == pytest.approx(0.5)


def test_limits_follow_every_assignment():
    plant, controller = readme.Plant(), readme.controller(constraints={"v": (-9, 9)})
    plant.run(controller, 5)
    C, d, rate = np.array([[1.0], [-1.0]]), np.array([0.0, np.inf]), np.ones(1)
    for k in range(200):
        d[0], rate[0] = 1 + 0.3 * np.sin(0.03 * k), 200 + k
        controller.constraints, controller.rate_limit = (C, d), rate
        plant.run(controller, 1)
        assert abs(plant.sent[-1] - plant.sent[-2]) <= rate * readme.DT
        assert plant.v <= d[0] or k < 30  # At first the rate limit is in the way.
    assert plant.v == pytest.approx(d[0], abs=0.01) and controller.status == Status.OK
    controller.constraints = controller.rate_limit = None
    assert plant.run(controller, 50)[0][-1] == pytest.approx(2, abs=1e-3)
    assert controller.constraints is controller.rate_limit is None


def test_assigning_limits_makes_no_array():
    controller, limits, rate = integrator(), (np.ones((3, 1)), np.ones(3)), np.ones(1)
    x, out, peaks = np.zeros(1), np.zeros(1), []
    for _ in range(2):  # The first round makes the views.
        tracemalloc.start()
        for _ in range(50):
            controller.constraints, controller.rate_limit = limits, rate
            controller.step(x, out=out, applied=x)
        numpy_only = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        assert not tracemalloc.take_snapshot().filter_traces([numpy_only]).traces
        peaks.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert peaks[1] < 5000


def test_a_setting_takes_effect_or_is_refused():
    controller = integrator(constraints={"x": (-1, 0.25)}, rate_limit=2)
    for name in ("dt", "delay", "probe", "constraint", "status"):
        with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
            setattr(controller, name, 0.1)
    for wrong in (([[1], [0]], [0, 1]), (np.ones((1, 1)), np.array([np.nan])), {"y": (0, 1)}, 3):
        with pytest.raises(dn.ModelError, match="constraints"):
            controller.constraints = wrong
    for wrong in (0, np.array([np.nan]), np.ones(2)):
        with pytest.raises(dn.ModelError, match="rate_limit"):
            controller.rate_limit = wrong
    with pytest.raises(TypeError):
        controller.constraints["x"] = (0, 1)
    with pytest.raises(ValueError, match="read-only"):
        controller.rate_limit[0] = 1
    assert (controller.constraints, controller.rate_limit, controller.dt) == (
        {"x": (-1, 0.25)},
        2,
        1,
    )
    assert controller.step([0.0]) == pytest.approx(0.25)

"""An exported controller is the same controller, on every target."""

import copy
import functools
import json
import shutil
import subprocess

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import datatanumba as dn
from datatanumba._export import library
from datatanumba._export.archive import archive
from datatanumba._export.rehearsal import literal
from datatanumba._export.toolchains import TOOLCHAINS
from datatanumba.offline.cli import main

DT, LAG = 0.02, 0.05
# Names that would end a comment or a line, if they could be written, and one that C cannot spell.
MODEL = dn.Model(
    ["θ", "int"],
    {"NULL": (-6, 6)},
    {
        "θ": {"known": "int # */ oops \\"},
        "int": {"terms": {"sin(θ)": (-20, 0)}, "lipschitz": {"int": 0.5}},
    },
    {"int": {"NULL": {"lipschitz": 0, "bounds": (0.5, 4)}}},
    lag={"NULL": LAG},
    angles=["θ"],
    noise={"state": {"int": 1e-6}},
)
# It flies by the recorded measurements, with every function of the header.
DRIVER = """
#include <stdio.h>
#include "dtn.h"
static dtn_controller first, c;
static const double ticks[][2] = %s;
int main(void) {
    double u[1], lo[2], hi[2], target[2] = {0, -1}, bounds[2] = {0.3, 0.3}, applied[1] = {1.5};
    dtn_init(&first);
    c = first;
    for (int i = 0; i < (int)(sizeof ticks / sizeof ticks[0]); i++) {
        if (i == 30) dtn_set_target(&c, target, NULL);
        if (i == 40) dtn_set_bounds(&c, bounds);
        if (i == 51) dtn_set_applied(&c, applied);
        if (i == 70) dtn_reset(&c);
        int status = dtn_step(&c, ticks[i], NULL, NULL, u);
        dtn_next_state(&c, lo, hi);
        printf("%%d %%d %%.17g ", status, dtn_missed_boxes(&c), u[0]);
        printf("%%.17g ", dtn_predicted_cost(&c));
        printf("%%.17g %%.17g %%.17g %%.17g\\n", lo[0], lo[1], hi[0], hi[1]);
    }
    return 0;
}
"""


def advance(y, u):
    def field(t, y):
        return y[1], -9.81 * np.sin(y[0]) - 0.3 * np.tanh(y[1]) + 2 * y[2], (u - y[2]) / LAG

    return solve_ivp(field, (0, DT), y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


@functools.cache
def trained():
    """Return a controller in mid-flight, and the true state and actuator."""
    options = {"constraints": {"int": (-2, 2)}, "rate_limit": 200, "differenced": True, "u0": 0}
    cost = dn.Cost.tracking(MODEL, {"int": 0.5}, {"NULL": 1e-5})
    controller, y = (
        dn.Controller(dn.Inclusion(MODEL), cost, DT, "optimistic", **options),
        np.zeros(3),
    )
    for _ in range(30):
        y = advance(y, controller.step(y[:2])[0])
    return controller, y


def reference_flight():
    """Do in Python what `DRIVER` does. Return its measurements, results and true next states."""
    controller, y = copy.deepcopy(trained())
    seen, results, truth = [], [], []
    for i in range(90):
        if i == 30:
            controller.set_target([0, -1])
        if i == 40:
            controller.constraints = {"int": (-0.3, 0.3)}
        if i == 70:
            controller.reset()
            y = np.array([0.2, 0, 0])
        seen.append(y[:2])
        (u,) = controller.step(y[:2], applied=[1.5] if i == 51 else None)
        flags = controller.status, controller.missed_boxes
        results.append(np.r_[flags, u, controller.predicted_cost, *controller.next_state])
        truth.append(advance(y, u)[:2])
        y = advance(y, 1.5 if i == 50 else u)
    return np.array(seen), np.array(results), np.array(truth)


def run(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def toolchain_for(target):
    if reason := TOOLCHAINS[target].missing():
        pytest.skip(reason)
    return TOOLCHAINS[target]


def check_on(target, folder):
    toolchain, controller = toolchain_for(target), trained()[0]
    before = controller._buffer.copy()
    report = controller.export(folder, target)
    assert controller._buffer.tobytes() == before.tobytes()
    seen, expected, truth = reference_flight()
    (folder / "driver.c").write_text(DRIVER % literal(seen))
    printed = run(toolchain.build(folder, ["driver.c", "libdtn.a"], folder / "driver"))
    results = np.array([line.split() for line in printed.splitlines()], float)
    assert results == pytest.approx(expected, abs=1e-8)
    assert dn.Box(results[:, 4:6], results[:, 6:]).contains(truth)
    assert np.isfinite(results).all(axis=1).sum() >= 88 and np.ptp(results[:, 2]) > 2
    figures = json.loads((folder / "dtn_report.json").read_text())
    assert figures["ram"] == report.state + report.stack and 1e4 < figures["code"] < 1e6
    return report, run(toolchain.build(folder, ["selftest.c", "libdtn.a"], folder / "selftest"))


def test_both_arm_targets_fly_as_python_does(tmp_path, monkeypatch):
    linked, link = [], library.link

    def link_once(*arguments):
        linked.append(linked[0] if linked else link(*arguments))
        return linked[0]

    monkeypatch.setattr(library, "link", link_once)
    report, printed = check_on("cortex-m7", tmp_path / "m7")
    figures = dict(line.split(": ") for line in printed.splitlines() if ": " in line)
    # Of what the board saw, only the C library's own frames are not in the report.
    assert 0.5 * report.stack < int(figures["stack used"]) < report.stack + 1000
    assert int(figures["most instructions"]) >= int(figures["mean instructions"]) > 10_000
    symbols = [
        line.split() for line in run(["arm-none-eabi-nm", tmp_path / "m7/libdtn.a"]).splitlines()
    ]
    needed = {each[1] for each in symbols if each[:1] == ["U"] and not each[1].startswith("__")}
    libm = {"sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt"}
    assert "sin" in needed and needed <= libm | {"memcpy", "memset", "memmove"}
    assert {each[1] for each in symbols if len(each) == 3} <= set("tTr")  # No variable.
    if shutil.which("cmake"):
        run(["cmake", "-S", tmp_path / "m7", "-B", tmp_path / "build"])
        run(["cmake", "--build", tmp_path / "build"])
        assert "u[0] = " in run([*TOOLCHAINS["cortex-m7"].emulator, tmp_path / "build/main"])
    assert check_on("aarch64", tmp_path / "aarch64")[1].endswith("passed\n")


def test_the_self_test_allows_for_rounding_where_the_data_is_exact(tmp_path):
    model = dn.Model(["v"], {"u": (-9, 9)}, {"v": {"terms": ["v"]}}, {"v": {"u": {"terms": ["1"]}}})
    controller = dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"v": 0.375}), DT)
    flown, v, u, ticks = copy.deepcopy(controller), 1.0, 0.0, []
    for _ in range(50):
        ticks.append(([v], [2 * u - v] if ticks else None))
        (u,) = flown.step(*ticks[-1])
        v = 2 * u + (v - 2 * u) * np.exp(-DT)
    controller.export(tmp_path, ticks=ticks)
    # Another set-point moves the commands by as much as another libm can under a guard.
    source = tmp_path / "selftest.c"
    source.write_text(source.read_text().replace("{0.375}", "{0.37500000001}"))
    printed = run(toolchain_for("host").build(tmp_path, [source, "libdtn.a"], tmp_path / "test"))
    figures = dict(line.split(": ") for line in printed.splitlines() if ": " in line)
    assert 1e-11 < float(figures["largest difference"]) < 1e-8 and int(figures["certified"]) > 45


BOTH = """
#include <stdio.h>
#include "dtn.h"
#include "cart.h"
static dtn_controller pendulum;
static cart_controller cart;
int main(void) {
    static double states[1000], inputs[1000];
    double x[2] = {0, 0}, xdot[2] = {0, 0}, u[1], furthest = 0;
    dtn_init(&pendulum);
    cart_init(&cart);
    for (int i = 0; i < 1000; i += 2) states[i] = 3;
    for (int i = 0; i < 1000; i++) {
        if (i == 600) {
            printf("%g %g %d ", x[0], furthest, cart_plan(&cart, inputs, inputs + 500));
            printf("%g ", inputs[2]);
            cart_set_reference(&cart, states, NULL);
        }
        dtn_step(&pendulum, x, NULL, NULL, u);
        cart_step(&cart, x, xdot, NULL, u);
        x[0] += CART_DT * (x[1] + CART_DT * 0.4 * u[0]);
        x[1] += CART_DT * 0.8 * u[0];
        xdot[0] = x[1];
        xdot[1] = 0.8 * u[0];
        furthest = x[0] > furthest ? x[0] : furthest;
    }
    printf("%g\\n", x[0]);
    return 0;
}
"""
CART = """
states = ["p", "v"]
inputs.u = [-2, 2]
f.p.known = "v"
f.v.lipschitz = { v = 0.5 }
G.v.u.lipschitz = 0
"""


def test_two_controllers_share_a_program_on_the_host(tmp_path, capsys):
    assert check_on("host", tmp_path)[1].endswith("passed\n")
    (tmp_path / "cart.toml").write_text(CART)
    options = "--dt 0.02 --goal p=9 --limit p=:10 --horizon 3 --name cart --json"
    assert (
        main(["export", str(tmp_path / "cart.toml"), "--out", str(tmp_path), *options.split()]) == 0
    )
    printed = capsys.readouterr()
    assert json.loads(printed.out)["target"] == "host" and "export 3/4" in printed.err
    build = functools.partial(TOOLCHAINS["host"].build, tmp_path, program=tmp_path / "program")
    assert run(build(["selftest.c", "libcart.a"])).endswith("passed\n")
    (tmp_path / "both.c").write_text(BOTH)
    arrived, furthest, has_plan, planned, moved = map(
        float, run(build(["both.c", "libdtn.a", "libcart.a"])).split()
    )
    assert [arrived, planned, moved] == pytest.approx([9, 9, 3], abs=0.05)
    assert furthest < 10 and has_plan

    # The self-test can fail.
    text = (tmp_path / "selftest.c").read_text()
    (tmp_path / "selftest.c").write_text(
        text.replace("tick->command[l])", "tick->command[l] - 1e-7)")
    )
    done = subprocess.run(build(["selftest.c", "libcart.a"]), capture_output=True, text=True)
    assert done.returncode and "FAILED: the command of tick 0" in done.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "cortex-m4"}, "unknown target 'cortex-m4'.*'cortex-m7'"),
        ({"name": "a; evil()"}, "name must be"),
        ({"name": "../up"}, "name must be"),
        ({"ticks": []}, "ticks is empty"),
        ({"ticks": [([0, 0, 0],)]}, r"x must have the shape \(2,\)"),
        ({"ticks": [3]}, "must be at most 10000 tuples"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(tmp_path, options, message):
    with pytest.raises(dn.Error, match=message):
        trained()[0].export(tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_quadprog_cannot_be_exported(tmp_path):
    controller = dn.Controller(dn.Inclusion(MODEL), dn.Cost(), DT, solver="quadprog")
    with pytest.raises(dn.ModelError, match='solver="builtin"'):
        controller.export(tmp_path)


def test_the_command_names_a_mistake(tmp_path, capsys):
    (tmp_path / "cart.toml").write_text(CART)
    for options, message in (
        ("--target avr", "unknown target"),
        ("--goal q=1", "unknown state or input 'q'"),
    ):
        assert main(["export", str(tmp_path / "cart.toml"), *options.split()]) == 2
        assert message in capsys.readouterr().err


def test_a_failed_write_leaves_the_folder_as_it_was(tmp_path):
    (tmp_path / "dtn.h").write_text("old")
    with pytest.raises(OSError, match="missing"):
        library.write_all(tmp_path, {"dtn.h": b"new", "missing/file": b""})
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("dtn.h", "old")]


def test_no_text_can_leave_a_comment():
    text = library.comment("a */ b /* c \\\n ??/ é")
    assert text.count("*/") == text.count("/*") == 1 and text.endswith("*/")
    assert text.isascii() and "\\" not in text and "??" not in text


def test_the_archive_is_one_that_ar_reads(tmp_path):
    if not shutil.which("ar"):
        pytest.skip("this needs ar; on Debian: apt-get install binutils")
    (tmp_path / "lib.a").write_bytes(
        archive({"a.o": (b"odd", ["f"]), "b.o": (b"even", ["g", "h"])})
    )
    assert run(["ar", "p", tmp_path / "lib.a", "b.o"]) == "even"

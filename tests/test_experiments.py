"""The script that reruns the paper's experiments, and the baselines that it compares with."""

import dataclasses
import json
import shutil
import subprocess
import sys

import numpy as np
import paper_systems
import pytest
from matplotlib.image import imread
from paper_systems import DATA, ROOT

import datatanumba as dn
from scripts.experiments import cache, command, data, enclosures, methods, systems, tables, trials

UNICYCLE_TASK, SPEED_TASK = systems.TASKS[:2]
BY_NAME = {method.name: method for method in methods.METHODS}
PAGE = ROOT / "docs" / "results.md"


@pytest.fixture(scope="module")
def generated():
    return data.generate()


@pytest.fixture(scope="module")
def reference():
    if not DATA.exists():
        pytest.skip("the reference data is not beside the checkout")
    return data.read(DATA)


@pytest.fixture
def quick(tmp_path, capsys, monkeypatch, generated):
    """Run the quick mode here, on generated data and without writing pictures."""
    monkeypatch.setattr(data, "generate", lambda: generated)
    monkeypatch.setattr(command.figures, "save", lambda figure, path: None)

    def run(*arguments):
        folders = ["--data", str(tmp_path / "none"), "--out", str(tmp_path)]
        return command.main(["--quick", "--json", *folders, *arguments]), *capsys.readouterr()

    return run


def need_baselines():
    for library in ("scipy", "sklearn", "pysindy"):
        pytest.importorskip(library, reason="the `baselines` extra is not installed")


def command_grid(task, points):
    axes = np.linspace(*task.system.model.input_limits, points).T
    return np.reshape(np.meshgrid(*axes), (2, -1))


def test_quick_mode_draws_every_figure_and_runs_every_method(tmp_path):
    need_baselines()
    script = ROOT / "scripts" / "paper_experiments.py"
    arguments = [sys.executable, script, "--quick", "--data", "none"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert "generated from seeds" in done.stdout
    out = tmp_path / "out" / "paper-quick"
    for number in (2, 3, 4, 5):
        assert imread(out / f"figure{number}.png").std() > 0.05
    results = json.loads((out / "results.json").read_text())
    assert results["format_version"] == 1 and results["generated_data"]
    assert "authors" not in results["figure2"]
    unicycle, speed, altitude = results["comparison"].values()
    assert list(unicycle) == list(BY_NAME)
    assert set(speed) == set(altitude) == set(BY_NAME) - {"c2opt", "empty-memory"}
    assert unicycle["known"]["reached"] == 1
    assert speed["joint-idealistic"]["certified_ticks"] == speed["joint-idealistic"]["ticks"]
    page = PAGE.read_text(encoding="utf-8")
    rendered = tables.render(results)
    pasted = tables.paste(page, rendered)
    for table in rendered.values():
        assert table in done.stdout and table in pasted
    prose = [[line for line in text.splitlines() if line[:1] != "|"] for text in (page, pasted)]
    assert prose[0] == prose[1]


def test_a_page_without_a_table_is_refused():
    with pytest.raises(dn.DataError, match="'One'"):
        tables.paste("## One\n\nText\n\n## Two\n\n| a |\n", {"One": "| b |"})


def test_finished_trials_are_kept_and_retiming_changes_only_the_times(quick, tmp_path):
    status, first, log = quick("--methods", "joint-idealistic")
    assert status == 0 and log.count("running") == 3 and "SINDYc is left out" in log
    next(tmp_path.glob("cache/speed.*")).write_text('{"format_version": 1, "runs": [')
    _, second, log = quick("--methods", "joint-idealistic")
    assert log.count("running") == 1 and "speed: running" in log
    _, third, _ = quick("--methods", "empty-memory", "joint-idealistic", "--retime")
    before, kept, retimed = (
        json.loads(text)["comparison"]["unicycle"]["joint-idealistic"]
        for text in (first, second, third)
    )
    assert before == kept
    changed = {key for key in kept if kept[key] != retimed[key]}
    assert changed and changed <= {"median_step_us", "mean_step_us", "median_step_q"}


def test_a_trial_is_not_reused_for_other_code_starts_or_steps(tmp_path, generated):
    source = tmp_path / "method.py"
    source.write_text("one")
    method = dataclasses.replace(BY_NAME["known"], sources=(source,))
    starts, short = generated.starts["unicycle"], dataclasses.replace(UNICYCLE_TASK, steps=3)
    cases = [(UNICYCLE_TASK, starts[:1]), (UNICYCLE_TASK, starts[1:2]), (short, starts[:1])]
    paths = {cache.locate(tmp_path, method, *case) for case in cases}
    source.write_text("two")
    assert len(paths | {cache.locate(tmp_path, method, *cases[0])}) == 4


def test_a_wrong_certificate_is_counted_and_fails_the_run(quick, monkeypatch):
    def shifted(controller):
        box = true_box(controller)
        return dn.Box(box.hi + 1, box.hi + 2)

    true_box = dn.Controller.next_state.fget
    monkeypatch.setattr(dn.Controller, "next_state", property(shifted))
    status, printed, log = quick("--methods", "joint-idealistic")
    row = json.loads(printed)["comparison"]["speed"]["joint-idealistic"]
    assert status == 1 and "outside their enclosures" in log
    assert row["violations"] == row["certified_ticks"] > 0


def test_a_missing_library_names_the_extra(quick, monkeypatch):
    monkeypatch.delitem(sys.modules, "scripts.experiments.baselines.sindyc", raising=False)
    monkeypatch.setitem(sys.modules, "pysindy", None)
    status, _, log = quick("--methods", "sindyc")
    assert status == 2 and "pysindy" in log and "`baselines` extra" in log


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("unicycle_starts.csv", lambda text: text.replace("theta_dot", "turn")),
        ("quadrotor_starts.csv", lambda text: "\n".join(text.splitlines()[:-1])),
        ("figure2_band.csv", lambda text: text.replace("-2.5", "oops")),
        ("figure2_samples.csv", lambda text: ""),
    ],
)
def test_damaged_data_is_an_error_that_names_the_file(name, damage, reference, quick, tmp_path):
    folder = tmp_path / "data"
    folder.mkdir()
    for path in (*DATA.glob("*_starts.csv"), *DATA.glob("figure2_*.csv")):
        shutil.copyfile(path, folder / path.name)
    (folder / name).write_text(damage((folder / name).read_text()))
    status, _, log = quick("--data", str(folder))
    assert status == 2 and name in log


def test_the_summary_counts_a_run_that_never_arrives_as_the_slowest():
    def run(*speeds):
        return trials.Run([[0, vx, 0, 0, 0, 0] for vx in speeds], None, None)

    runs = [run(0, 5, 5), run(0, 3, 5, 4), run(0, 1, 1)]
    timing = trials.Timing([[2.0, 4.0], [12.0]], q_us=8.0)
    row = trials.summarise(SPEED_TASK, trials.Trial(runs, timing))
    assert (row["reached"], row["at_goal_at_end"], row["median_steps"]) == (2, 1, 2)
    assert row["mean_accumulated_cost"] == pytest.approx((0 + 2.5 + 16) / 3)
    assert (row["median_step_us"], row["mean_step_us"], row["median_step_q"]) == (4, 6, 0.5)
    assert trials.summarise(SPEED_TASK, trials.Trial(runs[1:], timing))["median_steps"] is None


@pytest.mark.parametrize("system", [systems.UNICYCLE, systems.QUADROTOR], ids=lambda s: s.name)
def test_the_simulated_systems_reproduce_the_recorded_starts(system, reference):
    for start in reference.starts[system.name][:3]:
        again = data.record(system, start.U)
        for part in ("X", "Xdot", "x"):
            assert getattr(again, part) == pytest.approx(getattr(start, part), abs=1e-8)


def test_the_generated_band_follows_the_signal_of_figure_3(generated):
    truth = enclosures.figure3(generated).truth
    without_offset = truth[len(truth) // 2]
    assert generated.band.X[30::2] == pytest.approx(without_offset[::5], abs=1e-8)


def test_the_papers_method_redraws_the_papers_band(reference):
    found = enclosures.figure2(reference)
    assert found.truth == pytest.approx(paper_systems.data("figure2_band.csv")[:, 6], abs=1e-12)
    assert found.bands["paper"].width == pytest.approx(found.bands["authors"].width, abs=1e-4)


@pytest.mark.parametrize("task", systems.TASKS, ids=lambda task: task.name)
def test_the_known_dynamics_optimum_beats_a_fine_grid(task, generated):
    need_baselines()
    grid = command_grid(task, 101)
    for start in generated.starts[task.system.name][:5]:
        u = BY_NAME["known"].build(task, start).step(start.x, None)
        costs = task.cost(task.system.advance(np.tile(start.x, (grid.shape[1], 1)).T, grid))
        assert task.cost(task.system.advance(start.x, u)) <= costs.min() + 1e-4 * np.ptp(costs)


def test_c2opt_minimises_the_mean_of_its_two_bounds(generated):
    need_baselines()
    task, grid = UNICYCLE_TASK, command_grid(UNICYCLE_TASK, 201)

    def cost(point):
        after = paper_systems.rk4(paper_systems.unicycle, point[:3], point[3:], 0.1, 8)
        return 0.5 * after[:2] @ after[:2]

    for start in generated.starts["unicycle"][:5]:
        commands = np.vstack([BY_NAME["c2opt"].build(task, start).step(start.x, None), grid.T])
        queries = np.hstack([np.tile(start.x, (len(commands), 1)), commands])
        lower, upper = [], []
        for point in np.hstack([start.X, start.U]):
            gradient = [(cost(point + h) - cost(point - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
            tangent = cost(point) + (queries - point) @ gradient
            lower.append(tangent - 5 * ((queries - point) ** 2).sum(axis=1))
            upper.append(tangent + 5 * ((queries - point) ** 2).sum(axis=1))
        mean = (np.max(lower, axis=0) + np.min(upper, axis=0)) / 2
        assert mean[0] <= mean[1:].min() + 1e-6


@pytest.mark.parametrize("system", [systems.UNICYCLE, systems.QUADROTOR], ids=lambda s: s.name)
def test_sindyc_identifies_the_dynamics_from_rich_data(system):
    need_baselines()
    task = next(task for task in systems.TASKS if task.system is system)
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (160, len(system.origin)))
    U = rng.uniform(*system.model.input_limits, (160, 2))
    Xdot = system.rate(X.T, U.T).T
    policy = BY_NAME["sindyc"].build(task, data.Start(X[:150], Xdot[:150], U[:150], X[0]))
    np.testing.assert_allclose(policy.rate(X[150:].T, U[150:].T), Xdot[150:].T, atol=1e-6)


@pytest.mark.parametrize("name", ["sindyc", "cgp-lcb"])
def test_the_learning_baselines_drive_the_unicycle_home(name, generated):
    need_baselines()
    trial = trials.run_trial(BY_NAME[name], UNICYCLE_TASK, generated.starts["unicycle"][:2])
    assert trials.summarise(UNICYCLE_TASK, trial)["reached"] == 2

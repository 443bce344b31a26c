import json
import signal
import sys

import numpy as np
import pytest
from sim.firmware.test_side_information import assert_bounds_hold
from sim.flying import finish, fly, start, wait_until

from firmware_sim import _scenario
from firmware_sim._campaign import totals
from firmware_sim._campaign.draws import Campaign
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._world.plants.base import Conditions
from firmware_sim.cli import main


def flights(folder):
    return {path.name: path for path in sorted((folder / "flights").glob("[0-9]*.json"))}


def test_the_draws_span_the_stated_ranges_with_one_firmware():
    scenarios = [Campaign().draw(number) for number in range(300)]
    vehicles = [scenario.vehicle for scenario in scenarios]
    for values in ([v.mass for v in vehicles], [v.inertia[0] for v in vehicles]):
        assert max(values) / min(values) == pytest.approx(2, abs=0.13)
    gains = np.array([v.rotor_gains for v in vehicles])
    assert (gains.min(), gains.max()) == pytest.approx((0.8, 1.2), abs=0.01)
    assert len({v.rotor_order for v in vehicles}) == 24
    assert len({scenario.faults[0].kind for scenario in scenarios}) == 7
    assert {scenario.firmware for scenario in scenarios} == {FirmwareConfig()}


def test_an_interrupted_campaign_resumes_and_dask_gives_the_same_flights(tmp_path, capsys):
    options = ["campaign", "--flights", "4", "--out", str(tmp_path)]
    # Tests that run in a shell's background would pass the signal down as ignored.
    process = start(
        *options, "--jobs", 2, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_until(lambda: flights(tmp_path), process)
    process.send_signal(signal.SIGINT)
    status, _, err = finish(process)
    assert status == 1 and "run the same command to resume" in err and "Traceback" not in err
    kept = {name: path.stat().st_mtime_ns for name, path in flights(tmp_path).items()}
    assert 0 < len(kept) < 4

    assert main([*options, "--jobs", "1"]) == 0
    assert "told the rotor order" in capsys.readouterr().out
    assert kept.items() < {n: p.stat().st_mtime_ns for n, p in flights(tmp_path).items()}.items()
    summary = json.loads((tmp_path / "campaign.json").read_text())
    assert summary["learning"]["completed"] == summary["geometric_ordered"]["completed"] == 4
    assert (tmp_path / "campaign.png").exists()

    assert main([*options, "--seed", "1"]) == 2
    assert "another --out" in capsys.readouterr().err

    second = flights(tmp_path)["0002.json"]
    result = json.loads(second.read_text())
    again, _ = fly(second.with_suffix(".toml"), result["seed"])
    assert again["rms_error_m"] == result["learning"]["rms_error_m"]

    failed = result | {"learning": result["learning"] | {"completed": False, "reason": "fell"}}
    text = totals.describe(totals.total([failed], 0), tmp_path)
    assert "fell" in text and f"0002.toml --seed {result['seed']}" in text

    pytest.importorskip("distributed", reason="needs the dask extra")
    second.write_text('{"format": 1, "numb')
    assert finish(start(*options, "--dask", "--jobs", 1))[0] == 0
    assert json.loads(second.read_text()) == result


def test_a_missing_dask_names_the_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["campaign", "--dask", "--out", str(tmp_path)]) == 2
    assert "pip install '.[dask]'" in capsys.readouterr().err


def test_the_wide_draws_span_their_ranges_inside_the_one_firmwares_bounds():
    firmware = _scenario.load("any-vehicle").firmware
    scenarios = [Campaign(0, firmware, wide=True).draw(number) for number in range(400)]
    vehicles = [scenario.vehicle for scenario in scenarios]
    for values, ends in (
        ([v.mass for v in vehicles], (0.03, 5)),
        ([4 * v.max_thrust / (9.81 * v.mass) for v in vehicles], (1.5, 5)),
        ([v.motor_time_constant for v in vehicles], firmware.lag_range),
    ):
        assert ends[0] <= min(values) < 1.05 * ends[0] and 0.95 * ends[1] < max(values) <= ends[1]
    assert len({scenario.firmware for scenario in scenarios}) == 1
    for key in (
        lambda v: max(v.rotor_gains) * v.max_thrust * v.arm / v.inertia[0],
        lambda v: max(v.rotor_gains) * v.max_thrust * v.torque_ratio / v.inertia[2],
        lambda v: (v.inertia[0] + v.inertia[1] - v.inertia[2]) / min(v.inertia),
        lambda v: v.drag / v.mass,
    ):
        extreme = max(vehicles, key=key)
        assert_bounds_hold(scenarios[0], extreme, Conditions((0.6, 1, 1, 1)), wind=(3.0, 0.0, 0.0))


def test_a_wide_campaign_takes_off_and_lands(tmp_path, capsys):
    options = ["campaign", "--flights", "3", "--jobs", "1", "--out", str(tmp_path), "--json"]
    assert main([*options, "--wide", "--from-ground"]) == 0
    learning = json.loads(capsys.readouterr().out)["learning"]
    assert learning["completed"] == 3 and learning["median_certified_share_after_1s"] > 0.9
    assert learning["max_takeoff_drift_m"] < 1 and learning["max_touchdown_speed_m_s"] < 0.5
    assert main([*options, "--wide"]) == 2

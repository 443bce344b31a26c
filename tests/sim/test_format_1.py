"""What the first release stored or sent still works. Newer code may add to it, and no more."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink
from sim.flying import read_log

from datatanumba.offline import replay
from firmware_sim import _scenario
from firmware_sim._base.airframes import QUADROTOR
from firmware_sim._base.schema import to_table
from firmware_sim._base.signals import Answer, Decision, Rejected
from firmware_sim._campaign.draws import Campaign
from firmware_sim._firmware.boot import boot
from firmware_sim._link import messages
from firmware_sim._link.packets import FIRMWARE_COMPONENT, Reader, Writer
from firmware_sim._report import files
from firmware_sim._report.summary import summarise
from firmware_sim._runs.flight import Run
from firmware_sim._world.world import World
from firmware_sim.cli import main

STORED = Path(__file__).parent / "format_1"
SEED = 1
each_flight = pytest.mark.parametrize("flight", ["quadrotor", "planar"])


def stored(path):
    """Read a file without the simulator's help."""
    text = (STORED / path).read_text(encoding="utf-8")
    match Path(path).suffix:
        case ".toml":
            return tomllib.loads(text)
        case ".json":
            return json.loads(text)
    return [bytes.fromhex(line) for line in text.split()]


def leaves(value, path=()):
    """Flatten nested tables and lists. A list's length counts as one of its values."""
    if isinstance(value, dict):
        return {k: v for key in value for k, v in leaves(value[key], (*path, key)).items()}
    if isinstance(value, list | tuple):
        return leaves({"length": len(value), **dict(enumerate(value))}, path)
    return {path: value}


def assert_keeps(new, old, rel=0.0):
    new = leaves(new)
    for path, value in leaves(old).items():
        wanted = pytest.approx(value, rel=rel, abs=0) if isinstance(value, float) else value
        assert new[path] == wanted, path


@pytest.mark.parametrize(
    "path",
    [
        "scenarios/every-fault.toml",
        "scenarios/paper-speed.toml",
        "scenarios/rotorpy.toml",
        "planar/scenario.toml",
        "campaign/flights/0001.toml",
    ],
)
def test_a_scenario_opens_with_every_value(path):
    assert_keeps(to_table(_scenario.load(STORED / path)), stored(path))


def test_a_scenario_that_leaves_keys_out_describes_the_same_world(tmp_path):
    path = tmp_path / "defaults.toml"
    path.write_text("format = 1\n")
    old = stored("scenarios/defaults.toml")
    del old["firmware"]  # its tuning may improve
    assert_keeps(to_table(_scenario.load(path)), old)


@each_flight
def test_the_same_answers_give_the_same_log_and_summary(flight, tmp_path):
    world = World(_scenario.load(STORED / flight / "scenario.toml"), SEED)
    files.begin(world, tmp_path)
    for answer in stored(f"{flight}/from_firmware.hex"):
        world.sense()
        world.hear(answer)
        world.advance()
    files.finish(world, summarise(world, Run("in-process")), tmp_path)

    new, old = read_log(tmp_path), read_log(STORED / flight)
    assert list(new)[: len(old)] == list(old)
    # Measurements pass through float32, where another libm may flip the last bit.
    for column in old:
        np.testing.assert_allclose(new[column], old[column], 1e-6, 1e-12, err_msg=column)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert_keeps(summary, stored(f"{flight}/summary.json"), rel=1e-6)


@each_flight
def test_a_log_replays_with_its_model(flight):
    old = read_log(STORED / flight)
    result = replay(STORED / flight / "model.toml", STORED / flight / "flight.csv")
    states = stored(f"{flight}/model.toml")["states"]
    np.testing.assert_array_equal(result.log.X.T, [old[name] for name in states])
    before_the_fault = result.covered[:15][result.certified[:15]]
    assert len(before_the_fault) >= 5 and before_the_fault.all()


@each_flight
def test_the_firmware_answers_each_tick_of_an_old_plant(flight):
    firmware = boot(_scenario.load(STORED / flight / "scenario.toml").firmware, SEED)
    old = read_log(STORED / flight)
    targets = np.column_stack([old[f"target_{axis}"] for axis in ("north", "east", "down")])
    for tick, datagram in enumerate(stored(f"{flight}/from_plant.hex")):
        reply = b"".join(firmware.receive(datagram, "plant"))
        sent = {m.get_type(): m for m in mavlink.MAVLink(None).parse_buffer(reply)}
        command, report = sent["HIL_ACTUATOR_CONTROLS"], sent["DEBUG_FLOAT_ARRAY"]
        assert command.time_usec == report.time_usec == 10_000 * tick
        assert all(0 <= control <= 1 for control in command.controls)
        np.testing.assert_array_equal(report.data[9:12], targets[tick].astype(np.float32))
    assert firmware.ticks == len(targets) and firmware.reader.rejected == Rejected()


def test_the_certificate_packet_is_written_and_read_as_before():
    (packet,) = stored("certificate.hex")
    centre = np.arange(12) / 10
    box = centre - 0.7, centre + 2.3
    decision = Decision(np.array([0.25, 0.5, 0.625, 0.75]), 5, box, 2, 27.5)
    answer = Answer(1_230_000, decision, np.array([1.5, -2.5, -3.5]), 410.25, Rejected(6, 7, 8, 9))
    sent = messages.report(answer), messages.actuator_controls(answer.time_us, decision.controls)
    assert b"".join(map(Writer(FIRMWARE_COMPONENT).pack, sent)) == packet

    report, command = Reader().messages(packet)
    assert messages.is_report(report)
    read = messages.read_answer(command, report, QUADROTOR)
    np.testing.assert_allclose(read.decision.box, box, rtol=3e-7, atol=1e-44)
    np.testing.assert_equal(read._replace(decision=read.decision._replace(box=box)), answer)


def test_a_campaign_is_resumed_with_its_flights_kept(tmp_path):
    shutil.copytree(STORED / "campaign", tmp_path, dirs_exist_ok=True)
    (tmp_path / "campaign.json").unlink()
    before = {path: path.read_bytes() for path in (tmp_path / "flights").iterdir()}
    options = ["campaign", "--seed", "4", "--jobs", "1", "--out", str(tmp_path)]

    assert main([*options, "--flights", "2"]) == 0
    totals = json.loads((tmp_path / "campaign.json").read_text())
    assert_keeps(totals, stored("campaign/campaign.json"))
    assert {path: path.read_bytes() for path in before} == before

    (tmp_path / "flights" / "0002.json").unlink()
    assert main([*options, "--flights", "2"]) == 0
    new = json.loads((tmp_path / "flights" / "0002.json").read_text())
    old = stored("campaign/flights/0002.json")
    assert (new["seed"], new["fault"]) == (old["seed"], old["fault"])
    assert leaves(new).keys() >= leaves(old).keys()


def test_a_campaigns_seed_draws_the_same_flights():
    firmware = _scenario.load(STORED / "campaign/flights/0001.toml").firmware
    for number in (1, 2):
        old = stored(f"campaign/flights/{number:04d}.toml")
        assert_keeps(to_table(Campaign(4, firmware).draw(number)), old, rel=1e-12)

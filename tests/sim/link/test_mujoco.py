"""Someone else's physics and clock, attached as docs/link.md says."""

import runpy
import threading
from dataclasses import replace

import pytest
from sim.flying import ROOT

from firmware_sim import _scenario
from firmware_sim._firmware.boot import boot
from firmware_sim._firmware.server import serve
from firmware_sim._link.udp import LOOPBACK, Port

pytest.importorskip("mujoco")
EXAMPLE = ROOT / "examples" / "mujoco_quadrotor.py"


def fly(scenario, options):
    # The jitter is that which `firmware-sim firmware` starts with.
    firmware = boot(replace(_scenario.load(scenario).firmware, jitter=1e-4), 0)
    stop = threading.Event()
    with Port(LOOPBACK, 0, listen=True) as port:
        server = threading.Thread(target=serve, args=(firmware, port, stop))
        server.start()
        try:
            return runpy.run_path(str(EXAMPLE))["main"](["--port", str(port.number), *options])
        finally:
            stop.set()
            server.join()


@pytest.mark.parametrize(
    ("scenario", "options"), [("hover", "--rate 250"), ("parked", "--parked --jitter 30")]
)
def test_the_mujoco_quadrotor_flies_inside_its_boxes(scenario, options):
    assert "firmware_sim" not in EXAMPLE.read_text()
    result = fly(scenario, options.split())
    assert result["completed"] and result["violations"] == 0
    assert result["boxes_checked"] > 0.85 * result["ticks_in_flight"] > 400
    if scenario == "parked":
        assert result["takeoff_drift_m"] < 1 and result["touchdown_speed_m_s"] < 0.5

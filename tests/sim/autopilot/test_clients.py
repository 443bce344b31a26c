"""Real client libraries, over loopback."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink
from sim.flying import PATIENCE, ROOT, finish, loopback_socket, read_log, start

from firmware_sim import _scenario
from firmware_sim._base.errors import LinkError
from firmware_sim._firmware import server
from firmware_sim._firmware.boot import boot
from firmware_sim._link.udp import Port
from firmware_sim._world.world import World

PYMAVLINK = """
import sys
from pymavlink import mavutil

link = mavutil.mavlink_connection(sys.argv[1])
assert not link.mavlink20()
while not link.wait_heartbeat(timeout=0.2):
    link.mav.heartbeat_send(6, 8, 0, 0, 0)
link.recv_match(type="LOCAL_POSITION_NED", blocking=True)
link.arducopter_arm()
link.motors_armed_wait()
for _ in range(2000):
    link.mav.set_position_target_local_ned_send(0, 1, 1, 1, 0xDF8, 1, 0, -1, *[0] * 8)
    if link.flightmode != "OFFBOARD":
        link.set_mode("OFFBOARD")
    if link.recv_match(type="LOCAL_POSITION_NED", blocking=True).x > 0.8:
        break
"""


def free_port():
    with loopback_socket() as endpoint:
        return endpoint.getsockname()[1]


def fly_with(script, options, folder):
    """Run a client against `fly parked`, and return what it printed and the flight's log."""
    fly = start("fly", "parked", "--realtime", "--out", folder, *options)
    try:
        stock = {key: value for key, value in os.environ.items() if not key.startswith("MAVLINK")}
        client = subprocess.run(
            [sys.executable, *script], capture_output=True, text=True, timeout=PATIENCE, env=stock
        )
    finally:
        fly.send_signal(signal.SIGINT)
        _, _, errors = finish(fly)
    assert client.returncode == 0 and "Traceback" not in errors, (client, errors)
    return client.stdout, read_log(folder)


def test_the_mavsdk_example_takes_off_flies_offboard_and_a_mission_and_lands(tmp_path):
    pytest.importorskip("mavsdk")
    port = free_port()
    script = ROOT / "examples" / "mavsdk_flight.py", f"udpin://127.0.0.1:{port}"
    printed, log = fly_with(script, ["--ground-station", port], tmp_path)
    path = np.column_stack([log[f"{axis}_true"] for axis in ("north", "east", "down")])
    goals = (0, 0, -1.5), (0, 2, -1.5), (1, 0, -2), (0, 0, -1)
    for goal in goals:
        near = np.linalg.norm(path - goal, axis=1) < 0.3
        assert near.any(), goal
        path = path[near.argmax() :]
    assert "disarmed" in printed and path[-1] == pytest.approx((0, 0, 0), abs=0.2)


def test_stock_pymavlink_gets_a_heartbeat_and_moves_the_vehicle(tmp_path):
    port = free_port()
    _, log = fly_with(["-c", PYMAVLINK, f"udpout:127.0.0.1:{port}"], ["--port", port], tmp_path)
    assert log["north_true"].max() > 0.75 and log["down_true"].min() < -0.5


@contextmanager
def serving(lockstep):
    """Serve in a thread. Yield a way to fly ticks from a socket, and how the serving ended."""
    scenario = _scenario.load("hover")
    firmware, stop, ended = boot(scenario.firmware, 0), threading.Event(), []
    firmware.lockstep = lockstep

    def serve():
        try:
            server.serve(firmware, port, stop)
        except LinkError as error:
            ended.append(str(error))

    def tick(world, plant):
        (datagram,) = world.sense()
        plant.settimeout(PATIENCE)
        plant.sendto(datagram, ("127.0.0.1", port.number))
        while world.answered < world.asked:
            world.hear(reply := plant.recv(65535))
        world.advance()
        return mavlink.MAVLink(None).parse_buffer(reply)[-1]

    with Port("127.0.0.1", 0, listen=True) as port:
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield lambda name="hover": World(_scenario.load(name), 0), tick, thread, ended
        finally:
            stop.set()
            thread.join()


def test_lockstep_waits_for_a_paused_plant_and_notices_a_dead_one(monkeypatch, caplog):
    monkeypatch.setattr(server, "SILENCE", 0.05)
    with serving(lockstep=True) as (new_world, tick, thread, ended):
        with loopback_socket() as plant:
            assert tick(world := new_world(), plant).flags == 1
            while "paused" not in caplog.text and thread.is_alive():
                time.sleep(0.02)
            assert not ended and tick(world, plant).time_usec == 10_000
        thread.join(PATIENCE)
        assert "the plant has been silent" in ended[0]


def test_real_time_has_no_lockstep_flag_and_waits_for_no_one(monkeypatch):
    monkeypatch.setattr(server, "SILENCE", 0.05)
    with serving(lockstep=False) as (new_world, tick, thread, ended), loopback_socket() as plant:
        assert tick(new_world(), plant).flags == 0
        thread.join(PATIENCE)
        assert "the plant has been silent" in ended[0]


def test_a_simulator_that_starts_again_on_a_new_socket_is_flown(monkeypatch):
    monkeypatch.setattr(server, "SILENCE", PATIENCE)
    with serving(lockstep=True) as (new_world, tick, _, _), loopback_socket() as second:
        with loopback_socket() as first:
            world = new_world()
            for _ in range(20):
                tick(world, first)
        world = new_world("figure-eight")
        for _ in range(150):
            tick(world, second)
        assert world.log["position"][-1, 0] > 0.3 and world.log["error"][-1] < 0.2

"""A vehicle and its firmware in one process, and a client that speaks only MAVLink."""

import math

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim import _scenario
from firmware_sim._firmware.boot import boot
from firmware_sim._world.world import World

NAN = math.nan
ARM, TAKEOFF, LAND, RETURN, SET_MODE, REQUEST = 400, 22, 21, 20, 176, 512
MODES = {
    "takeoff": (4, 2),
    "hold": (4, 3),
    "mission": (4, 4),
    "return": (4, 5),
    "land": (4, 6),
    "offboard": (6, 0),
}


class Bench:
    def __init__(self, scenario="parked", dialect=mavlink, **changes):
        changes["mission"] = {"duration": 120} | changes.get("mission", {})
        scenario = _scenario.load(scenario, changes)
        self.world, self.firmware = World(scenario, 0), boot(scenario.firmware, 0)
        self.mav = dialect.MAVLink(self, 255, 190)
        self._parser = dialect.MAVLink(None)
        self.heard, self.last = [], {}
        self.mav.heartbeat_send(6, 8, 0, 0, 0)
        self.run(0.05)

    def write(self, datagram):
        for reply in self.firmware.receive(bytes(datagram), "client"):
            self._hear(reply)
        self.deliver(self.firmware.stream())

    def deliver(self, mail):
        for address, datagram in mail:
            if address == "client":
                self._hear(datagram)

    def _hear(self, datagram):
        for message in self._parser.parse_buffer(datagram):
            self.heard.append(message)
            self.last[message.get_type()] = message

    def run(self, seconds, until=None, **target):
        """Fly for a time, or until something holds, and send any set-point at 20 Hz."""
        for tick in range(round(100 * seconds)):
            if target and tick % 5 == 0:
                self.aim(**target)
            for datagram in self.world.sense():
                for reply in self.firmware.receive(datagram, "plant"):
                    self.world.hear(reply)
            self.deliver(self.firmware.stream())
            self.world.advance()
            assert self.world.plant.crash is None
            if until and until():
                return
        assert until is None, (self.mode, self.position, self.texts)

    def aim(self, position=None, velocity=None, push=None, yaw=NAN, turn=NAN, frame=1):
        parts = [part or (NAN,) * 3 for part in (position, velocity, push)]
        values = [*np.ravel(parts), yaw, turn]
        bits = 0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 11
        mask = sum(1 << bit for bit, value in zip(bits, values, strict=True) if math.isnan(value))
        self.mav.set_position_target_local_ned_send(0, 1, 1, frame, mask, *np.nan_to_num(values))

    def ask(self, name, *fields):
        """Send a message, and return what comes back at once."""
        count = len(self.heard)
        getattr(self.mav, f"{name}_send")(1, 1, *fields)
        return self.heard[count:]

    def command(self, number, *params):
        """Return the result, and the reason if there is one."""
        ack, *rest = self.ask("command_long", number, 0, *params, *[0] * (7 - len(params)))
        assert (ack.get_type(), ack.command) == ("COMMAND_ACK", number)
        return ack.result, "".join(m.text for m in rest if m.get_type() == "STATUSTEXT")

    def do(self, number, *params):
        result, reason = self.command(number, *params)
        assert result == 0, reason

    def select(self, mode):
        self.do(SET_MODE, 1, *MODES[mode])

    def set(self, name, value, kind=9):
        replies = self.ask("param_set", name.encode(), value, kind)
        return next(m.param_value for m in replies if m.get_type() == "PARAM_VALUE")

    def take_off(self, height=NAN):
        self.do(ARM, 1)
        self.do(TAKEOFF, 0, 0, 0, NAN, NAN, NAN, height)
        self.run(10, until=lambda: self.mode == "hold")
        return self

    def of(self, kind):
        return [message for message in self.heard if message.get_type() == kind]

    @property
    def mode(self):
        custom = self.last["HEARTBEAT"].custom_mode
        return {main << 16 | sub << 24: name for name, (main, sub) in MODES.items()}[custom]

    @property
    def armed(self):
        return bool(self.last["HEARTBEAT"].base_mode & 128)

    @property
    def landed_state(self):
        return self.last["EXTENDED_SYS_STATE"].landed_state

    @property
    def texts(self):
        return "".join(("" if m.chunk_seq else " | ") + m.text for m in self.of("STATUSTEXT"))

    @property
    def position(self):
        return self.world.plant.truth().position

    @property
    def velocity(self):
        return self.world.plant.truth().velocity

    def speeds(self):
        return np.linalg.norm(np.diff(self.world.log["position"], axis=0), axis=1) * 100

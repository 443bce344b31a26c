"""The plant's side of a flight: vehicle, sensors, faults, mission, and the judge of each box."""

import math
from typing import NamedTuple

import numpy as np

from firmware_sim._base.airframes import Motion
from firmware_sim._base.geometry import DT, TICK_US, Array, rotation, tilt, unwrap
from firmware_sim._base.signals import Answer, Rejected
from firmware_sim._link import messages
from firmware_sim._link.packets import PLANT_COMPONENT, SYSTEM, Message, Reader, Writer
from firmware_sim._scenario import Scenario
from firmware_sim._scenario.faults import Payload, RotorLoss, SensorFault, Wind
from firmware_sim._world.actuation import Actuation
from firmware_sim._world.flight_log import FlightLog
from firmware_sim._world.itinerary import Itinerary, Stage
from firmware_sim._world.plants import make_plant
from firmware_sim._world.plants.base import Conditions
from firmware_sim._world.sensors import PARTS, Sensors
from firmware_sim._world.weather import ACKNOWLEDGEMENT_SLOT, ANSWER_SLOT, Weather

# Beyond this, in SI units, the state says only that the simulation has blown up.
_RUNAWAY = 1e6


class Change(NamedTuple):
    """A change of the plant itself, made just after the sensors of `tick` were read."""

    tick: int
    kind: str


class World:
    """Each tick is `sense`, then `hear` for whatever comes back, then `advance`."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario, self.seed = scenario, seed
        self.airframe = airframe = scenario.airframe
        origin = scenario.mission.origin
        self.plant = make_plant(scenario.vehicle, origin[:3], float(origin[3]))
        if scenario.parked:
            self.plant.park()
        self.itinerary = Itinerary(scenario)
        self.log = FlightLog(scenario)
        self.weather = Weather(scenario.faults, seed)
        self.reader, self._writer = Reader(), Writer(PLANT_COMPONENT)
        self.changes: list[Change] = []
        self.tick = 0
        # The newest tick whose reading got through to the firmware, and the newest one answered.
        self.asked = self.answered = -1
        self.firmware_type: int | None = None
        self.firmware_left = False
        self.firmware_rejected = Rejected()

        self._sensors = Sensors(scenario.noise, airframe, np.random.default_rng([seed, 1]))
        self._angles = airframe.index(airframe.angles)
        self._velocities = airframe.index(airframe.velocities)
        self._report: Message | None = None
        self._answer: Answer | None = None
        self.actuation = Actuation(scenario.avionics.delay)
        self._absent = set() if scenario.avionics.rotor_speed_sensor else {"rotors"}
        self._failed: set[str] = set()
        self._target = origin[:3]
        self._true = self._measured = self._truth(np.array([0.0, 0.0, origin[3]]))

    @property
    def over(self) -> bool:
        """Whether the mission is at its end or the vehicle has crashed."""
        return self.itinerary.over or self.plant.crash is not None

    @property
    def _landing(self) -> bool:
        """Whether the plant has asked for a landing, or the firmware says that a client has."""
        announced = self._report is not None and messages.is_landing(self._report)
        return announced or self.itinerary.stage == Stage.LANDING

    def heartbeat(self, leaving: bool = False) -> bytes:
        """Return a HEARTBEAT."""
        return self._writer.pack(messages.heartbeat(self.airframe, firmware=False, leaving=leaving))

    def sense(self) -> list[bytes]:
        """Read the sensors, and return the datagrams that reach the firmware on this tick."""
        failing: dict[str, set[str]] = {"sensor-dropout": set(), "nan-readings": set()}
        for fault in self.scenario.faults:
            if isinstance(fault, SensorFault) and fault.active(self.tick):
                failing[fault.kind] |= set(PARTS) if fault.sensor == "all" else {fault.sensor}
        silent = failing["sensor-dropout"] | self._absent
        self._failed = silent | failing["nan-readings"]
        self._sensors.draw()
        self._measured = measured = self._sensors.measure(self._true, self._failed)

        now, outgoing = self.tick * TICK_US, []
        setpoint, self._target = self.itinerary.guide()
        if setpoint is not None:
            outgoing.append(messages.position_target(now, setpoint))
        if "odometry" not in silent:
            outgoing.append(messages.odometry(now, measured, self.airframe))
        if "rotors" not in silent:
            outgoing.append(messages.rotor_speeds(now, measured))
        outgoing.append(messages.hil_sensor(now, measured, updated="imu" not in silent))
        request = self.itinerary.request()
        command = None if request is None else self._writer.pack(messages.command(*request))
        packets = [self._writer.pack(message) for message in outgoing]
        datagrams, newest = self.weather.carry(self.tick, packets, command)
        if newest > self.asked:
            self.asked = newest
            self.actuation.expect(newest)
        return datagrams

    def hear(self, datagram: bytes) -> bool:
        """Take a datagram from the firmware, and tell whether it was a sign of life."""
        alive = False
        for message in self.reader.messages(datagram):
            kind = message.get_type()
            if message.get_srcSystem() == SYSTEM and kind == "HEARTBEAT":
                self.firmware_type, alive = message.type, True
                self.firmware_left |= messages.is_leaving(message)
            elif message.get_srcSystem() == SYSTEM and kind == "COMMAND_ACK":
                if self.weather.delay(self.tick, ACKNOWLEDGEMENT_SLOT) is not None:
                    self.itinerary.acknowledge(message.command, message.result)
            elif message.get_srcSystem() == SYSTEM and kind == "STATUSTEXT":
                self.itinerary.explain(message.text)
            elif not self._is_answer(message):
                self.reader.reject("foreign")
            elif self.reader.is_fresh(message):
                alive = True
                if kind == "DEBUG_FLOAT_ARRAY":
                    self._report = message
                else:
                    self._accept(messages.read_answer(message, self._report, self.airframe))
        return alive

    def _is_answer(self, message: Message) -> bool:
        kind = message.get_type()
        known = kind == "HIL_ACTUATOR_CONTROLS" or (
            kind == "DEBUG_FLOAT_ARRAY" and messages.is_report(message)
        )
        ours = message.get_srcSystem() == SYSTEM
        return known and ours and message.time_usec <= self.asked * TICK_US

    def _accept(self, answer: Answer) -> None:
        self.answered = answer.time_us // TICK_US
        self._answer = answer
        self.firmware_rejected = Rejected(*map(max, self.firmware_rejected, answer.rejected))
        late = self.weather.delay(self.answered, ANSWER_SLOT)
        arrival = None if late is None else self.tick + late
        self.actuation.send(self.answered, answer.decision.controls, arrival)

    def advance(self) -> None:
        """Apply the commands and the faults, fly one tick, judge its box and log it."""
        airframe, plant, true = self.airframe, self.plant, self._true
        held, lead = plant.controls, self.actuation.lead
        fresh, as_due = self.actuation.take(self.tick, held)
        plant.controls = held if lead else fresh
        self._inject_faults()
        row: dict[str, Array | float] = {}
        logged = self._measured
        if airframe.lagged and not self._absent:
            row["acting"] = airframe.input_of(logged.rotors)
        if not airframe.lagged:
            # Without lag, a log's derivative is the one under the command that acts from its row.
            logged = self._sensors.measure(self._truth(true.euler), self._failed)

        grounded = plant.grounded
        try:
            if lead:
                plant.advance(lead)
                plant.controls, grounded = fresh, grounded or plant.grounded
            plant.advance(DT - lead)
            self._true = self._truth(true.euler)
            sane = np.abs(np.concatenate(self._true)).max() < _RUNAWAY
        except (OverflowError, ValueError, ZeroDivisionError):
            sane = False
        if not sane:
            plant.crash, self._true = "the simulation diverged: check the vehicle's values", true

        reached = airframe.state(self._true)
        row |= self._judge(reached)
        error = true.position - self._target
        self.log.append(
            t=self.tick * TICK_US / 1e6,
            measured=airframe.state(logged),
            derivative=airframe.derivative(logged)[self._velocities],
            command=airframe.input_of(fresh),
            true=airframe.state(true),
            next=reached,
            position=true.position,
            next_position=self._true.position,
            velocity=true.velocity,
            euler=true.euler,
            target=self._target,
            error=_length_of_known(error),
            tilt=math.degrees(tilt(true.euler)),
            command_applied=as_due,
            stage=self.itinerary.stage,
            landing=self._landing,
            touchdown=plant.touchdown,
            on_ground=grounded or plant.grounded,
            **row,
        )
        self._answer, plant.touchdown = None, math.nan
        self.tick += 1
        self.itinerary.advance(self._true, plant.grounded)

    def _judge(self, reached: Array) -> dict[str, Array | float]:
        """Return the columns that come from the firmware's answer."""
        row: dict[str, Array | float] = {"certified": False, "outside_box": False}
        if self._answer is None:
            return row
        answer, decision = self._answer, self._answer.decision
        if self.scenario.mission.kind == "external" and self.itinerary.stage == Stage.ROUTE:
            waiting = self.scenario.parked and self.plant.grounded
            self._target = np.full(3, np.nan) if waiting else answer.target
        row |= {"status": decision.status, "model_changes": decision.model_changes}
        row |= {"step_us": decision.step_us, "tick_us": answer.previous_tick_us}
        row["instructions"] = decision.instructions
        if answer.time_us != self.tick * TICK_US:
            return row
        if self.scenario.firmware.fence is not None:
            row["safe_for"] = decision.safe_for
            if decision.tube is not None:
                row["tube_lo"], row["tube_hi"] = decision.tube
        if decision.box is not None:
            lo, hi = (bound.copy() for bound in decision.box)
            # The firmware may count whole turns from another start.
            centre = (lo + hi)[self._angles] / 2
            turns = math.tau * np.rint((reached[self._angles] - centre) / math.tau)
            lo[self._angles] += turns
            hi[self._angles] += turns
            inside = bool(np.all((lo <= reached) & (reached <= hi)))
            row |= {"certified": True, "outside_box": not inside, "lo": lo, "hi": hi}
        return row

    def _inject_faults(self) -> None:
        health, mass, wind = [1.0] * len(self.airframe.inputs), 1.0, (0.0, 0.0, 0.0)
        kinds = []
        for fault in self.scenario.faults:
            if not isinstance(fault, RotorLoss | Payload | Wind):
                continue
            if fault.active(self.tick) != fault.active(self.tick - 1):
                kinds.append(fault.kind if fault.active(self.tick) else f"end of {fault.kind}")
            if not fault.active(self.tick):
                continue
            if isinstance(fault, RotorLoss):
                health[fault.rotor - 1] *= 1 - fault.fraction
            elif isinstance(fault, Payload):
                mass *= 1 + fault.fraction
            else:
                north, east, up = fault.velocity
                wind = (wind[0] + north, wind[1] + east, wind[2] - up)
        conditions = Conditions(tuple(health), mass, wind)
        if conditions != self.plant.conditions:
            self.plant.conditions = conditions
            self.changes.append(Change(self.tick, " and ".join(kinds)))

    def _truth(self, near: Array) -> Motion:
        truth = self.plant.truth()
        euler = unwrap(self.airframe.attitude(truth.quaternion), near)
        body = self.airframe.body_velocity
        velocity = truth.velocity @ rotation(euler) if body else truth.velocity
        return Motion(truth.position, velocity, euler, truth.rates, truth.force, truth.rotors)


def _length_of_known(vector: Array) -> float:
    parts = [part for part in vector.tolist() if not math.isnan(part)]
    return math.hypot(*parts) if parts else math.nan

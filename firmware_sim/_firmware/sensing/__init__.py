"""From sensor messages on any reasonable clock to one reading for each tick."""

import logging
import math
from typing import NamedTuple

from firmware_sim._base.airframes import AIRFRAMES
from firmware_sim._base.geometry import TICK_US
from firmware_sim._base.signals import Reading
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.sensing.pacing import Allowance, Pacer
from firmware_sim._firmware.sensing.stream import SKEW_US, Stream
from firmware_sim._firmware.sensing.timeline import Timeline, Verdict
from firmware_sim._link import messages
from firmware_sim._link.packets import Message, Reader

SENSORS = ("HIL_SENSOR", "ODOMETRY", "ACTUATOR_OUTPUT_STATUS")
# Another IMU takes over when the one that is followed has been silent for this long.
_FAILOVER_US = 3 * TICK_US
# After this many ticks, odometry that is of no use is reported.
_PATIENCE = 50

_log = logging.getLogger(__name__)


class Beat(NamedTuple):
    """A HIL_SENSOR that is to be answered."""

    time_us: int
    reading: Reading | None  # None between ticks
    restarted: bool = False  # The simulator was reset.
    # Its stamp is not believed, or not yet. It may be of a new flight, so it gets no command.
    doubted: bool = False


class Sensing:
    """Chooses the HIL_SENSOR that starts each tick, and joins the other sensors' samples to it."""

    def __init__(self, config: FirmwareConfig, reader: Reader) -> None:
        self._airframe, self._reader = AIRFRAMES[config.airframe], reader
        self._timeline, self._pacer, self._allowance = Timeline(), Pacer(), Allowance(config.jitter)
        self._pose, self._rotors = Stream(), Stream()
        self.heard = False
        self._imu: int | None = None
        self._other_imu: tuple[int, int] | None = None
        self._exact, self._unsure, self._sequence = True, False, 0
        # Whether the firmware was built for an exact clock, and has not yet had to say so.
        self._rigid = not config.jitter
        self._reset_counter: int | None = None
        self._ticks_without_pose = 0
        self._warned: set[str] = set()

    @property
    def jitter(self) -> float:
        """The seconds by which this clock's periods are off, or `firmware.jitter` if it is more."""
        return self._allowance.seconds

    def receive(self, message: Message) -> Beat | None:
        """Take one of `SENSORS` from the plant, and count it if it is ignored."""
        kind = message.get_type()
        if kind == "HIL_SENSOR":
            return self._receive_imu(message)
        frames = 1, messages.velocity_frame(self._airframe)
        if kind == "ODOMETRY" and (message.frame_id, message.child_frame_id) != frames:
            self._warn(
                "ignoring ODOMETRY: frame_id must be {} and child_frame_id {}".format(*frames)
            )
            self._reader.reject("foreign")
            return None
        stream = self._pose if kind == "ODOMETRY" else self._rotors
        if problem := stream.add(message, self._timeline.now, self._exact):
            self._reader.reject(problem)
        self.heard = True
        return None

    def _receive_imu(self, imu: Message) -> Beat | None:
        stamp, before = imu.time_usec, self._timeline.now
        if not self._follows(imu):
            self._reader.reject("foreign")
            # A sender in lockstep that asks again is waiting for this very one.
            again, self._other_imu = self._other_imu == (imu.id, stamp), (imu.id, stamp)
            return Beat(stamp, None, doubted=True) if again and stamp != before else None
        self.heard = True
        verdict = self._timeline.place(stamp)
        self._unsure |= verdict is Verdict.CORRECTED
        if verdict in (Verdict.DUPLICATE, Verdict.LATE, Verdict.DOUBTED):
            # If it was sent after the one that was believed, that one's stamp was ahead.
            # A sender that does not count its packets leaves only the doubt to go by.
            since = (imu.get_seq() - self._sequence) % 256
            self._unsure |= 0 < since < 128 or (since == 0 and verdict is Verdict.DOUBTED)
            self._reader.reject("duplicate" if verdict is Verdict.DUPLICATE else "out_of_order")
            return Beat(stamp, None, doubted=True) if verdict is Verdict.DOUBTED else None
        self._sequence = imu.get_seq()
        if verdict is not Verdict.NEXT:
            self._pacer = Pacer()
            self._pose.rewind()
            self._rotors.rewind()
        elif before is not None:
            self._exact &= (stamp - before) % TICK_US == 0
        if verdict is Verdict.RESET:
            self._reset_counter, self._unsure = None, False

        period = self._pacer.offer(stamp, self._pose.has(stamp), not messages.has_imu(imu))
        if period is None:
            return Beat(stamp, None)
        reading = self._read(None if verdict is Verdict.CORRECTED else imu, stamp, period)
        if self._unsure:
            # After a stray stamp the time since the last tick is unknown.
            reading, self._unsure = reading._replace(period=math.nan), False
        return Beat(stamp, reading, restarted=verdict is Verdict.RESET)

    def _follows(self, imu: Message) -> bool:
        """Follow the IMU with the lowest id, for as long as it speaks."""
        now = self._timeline.now
        silent = now is not None and imu.time_usec > now + _FAILOVER_US
        if self._imu is None or imu.id < self._imu or silent:
            self._imu = imu.id
        return imu.id == self._imu

    def _read(self, imu: Message | None, now: int, period_us: int) -> Reading:
        flying = self._pose.used
        pose, rotors = self._pose.take(now, self._exact), self._rotors.take(now, self._exact)
        pose_age, rotor_age = (0 if m is None else now - m.time_usec for m in (pose, rotors))
        if flying:
            self._allowance.note(period_us, skewed=0 < abs(pose_age) <= SKEW_US)
        if self._rigid and self.jitter:
            self._warn(
                "this firmware learns only from periods of exactly 10 ms, and the clock is off by "
                f"{1e3 * self.jitter:g} ms: set firmware.jitter"
            )
            self._rigid = False
        relocated = False
        if pose is not None and messages.is_usable(pose):
            relocated = self._reset_counter not in (None, pose.reset_counter)
            self._reset_counter = pose.reset_counter
        self._check_odometry(pose is not None and abs(pose_age) <= SKEW_US)
        reading = messages.read_sensors(imu, pose, rotors, len(self._airframe.inputs))
        return reading._replace(
            period=period_us / 1e6,
            pose_age=pose_age / 1e6,
            rotor_age=rotor_age / 1e6,
            relocated=relocated,
        )

    def _check_odometry(self, simultaneous: bool) -> None:
        """Say why a vehicle whose odometry has never met a tick is not flown or not certified."""
        if simultaneous or self._ticks_without_pose < 0:
            self._ticks_without_pose = -1
            return
        self._ticks_without_pose += 1
        if self._ticks_without_pose == _PATIENCE:
            self._warn(
                "no tick can be certified until an ODOMETRY comes just before a HIL_SENSOR with "
                "the same time_usec"
                if self._pose.used
                else "waiting for an ODOMETRY whose time_usec is on the clock of HIL_SENSOR"
            )

    def _warn(self, problem: str) -> None:
        if problem not in self._warned:
            self._warned.add(problem)
            _log.warning(problem)

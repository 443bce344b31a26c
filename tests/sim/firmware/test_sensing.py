"""Clocks as other people's simulators have them, with no pilot behind."""

import numpy as np
import pytest

from firmware_sim._base.airframes import QUADROTOR, Motion
from firmware_sim._base.signals import Rejected
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.sensing import Sensing
from firmware_sim._link import messages
from firmware_sim._link.packets import Reader

STILL = Motion(*np.zeros((5, 3)), np.full(4, 0.5))


class Bench:
    def __init__(self, **config):
        self.reader = Reader()
        self.sensing = Sensing(FirmwareConfig(**config), self.reader)

    def pose(self, stamp, counter=0):
        message = messages.odometry(int(stamp), STILL, QUADROTOR)
        message.reset_counter = counter
        assert self.sensing.receive(message) is None

    def imu(self, stamp, number=0, updated=True):
        message = messages.hil_sensor(int(stamp), STILL, updated)
        message.id, message.xacc = number, float(number)
        return self.sensing.receive(message)

    def sample(self, stamp, posed=True):
        if posed:
            self.pose(stamp)
            self.sensing.receive(messages.rotor_speeds(int(stamp), STILL))
        return self.imu(stamp)

    def run(self, stamps, posed=lambda i: True):
        beats = [self.sample(stamp, posed(i)) for i, stamp in enumerate(stamps)]
        assert [beat.time_us for beat in beats] == [int(stamp) for stamp in stamps]
        return [beat.reading for beat in beats if beat.reading is not None]


def clock(rate, seconds=3.0, start=0.0):
    return [int((start + i / rate) * 1e6) for i in range(round(seconds * rate))]


def grid(first, last):
    return range(10_000 * first, 10_000 * last, 10_000)


def has_pose(reading):
    return bool(np.isfinite(reading.position).all())


@pytest.mark.parametrize("noise", [0, 30])
@pytest.mark.parametrize(
    ("rate", "jitter"),
    [(100, 0), (120, 3.4), (150, 3.4), (200, 0), (240, 2.5), (250, 2), (400, 0), (1000, 0)],
)
def test_any_rate_gives_100_ticks_a_second_within_the_jitter_that_it_states(rate, jitter, noise):
    bench, rng = Bench(), np.random.default_rng(rate)
    stamps = [stamp + rng.integers(-noise, noise + 1) for stamp in clock(rate, start=1.7e9)]
    readings = bench.run(stamps)
    assert abs(len(readings) - 300) <= 2 and all(map(has_pose, readings))
    periods = np.array([reading.period for reading in readings])
    assert np.abs(periods - np.rint(periods * 100) / 100).max() <= bench.sensing.jitter + 1e-12
    assert bench.sensing.jitter <= 1e-3 * jitter + 1.01e-4
    assert bench.reader.rejected == Rejected()


def test_an_exact_clock_needs_no_jitter_and_250_hz_needs_2_ms():
    for step, stated, needed in [(10_000, 0, 0), (4000, 0, 0.002), (4000, 0.003, 0.003)]:
        bench = Bench(jitter=stated)
        bench.run(range(0, 10**6, step))
        assert bench.sensing.jitter == needed


@pytest.mark.parametrize(("step", "jitter"), [(10_000, 0), (4000, 0), (4000, 1e-4)])
def test_a_firmware_for_an_exact_clock_says_when_it_has_another(step, jitter, caplog):
    Bench(jitter=jitter).run(range(0, 10**5, step))
    assert caplog.text.count("exactly 10 ms") == (step == 4000 and not jitter)


@pytest.mark.parametrize(
    ("rate", "odometry", "met", "jitter"),
    [
        (100, 50, 1, 0),
        (200, 100, 1, 0),
        (250, 50, 1, 2),
        (250, 125, 0.6, 2),
        (500, 20, 1, 0),
        (1000, 100, 1, 0),
        (1000, 30, 0.9, 2),
        (1000, 60, 0.5, 2),
    ],
)
def test_ticks_fall_on_the_samples_that_have_odometry(rate, odometry, met, jitter):
    def posed(i):
        return i >= 3 and (i - 3) * odometry // rate != (i - 4) * odometry // rate

    bench = Bench()
    readings = bench.run(range(0, 4 * 10**6, 10**6 // rate), posed)
    fresh = sum(has_pose(reading) and reading.pose_age == 0 for reading in readings)
    assert abs(len(readings) - 400) <= 3 and fresh >= met * 4 * odometry - 2
    assert bench.sensing.jitter <= 1e-3 * jitter


@pytest.mark.parametrize("age", [-300, 30, 3700, 20_000])
def test_odometry_on_its_own_clock_is_handed_over_once_with_its_age(age, caplog):
    bench, readings = Bench(), []
    for tick, stamp in enumerate(grid(10, 70)):
        if tick % 2 == 0:
            bench.pose(stamp - age)
        readings.append(bench.imu(stamp).reading)
    assert [has_pose(reading) for reading in readings] == [True, False] * 30
    assert {reading.pose_age for reading in readings[::2]} == {age / 1e6}
    assert (bench.sensing.jitter > 0) == (age == 30)
    assert ("no tick can be certified" in caplog.text) == (age != 30)


def test_odometry_of_another_epoch_is_named_as_the_reason_for_not_flying(caplog):
    bench = Bench()
    for stamp in grid(0, 60):
        bench.pose(stamp + 1.7e15)
        assert not has_pose(bench.imu(stamp).reading)
    assert "on the clock of HIL_SENSOR" in caplog.text


def test_one_lost_sample_does_not_widen_the_boxes_for_good():
    bench = Bench()
    readings = bench.run([stamp for stamp in range(0, 10**6, 1000) if stamp != 500_000])
    assert max(reading.period for reading in readings) > 0.01 and bench.sensing.jitter == 0


def test_a_fast_clock_ticks_on_samples_that_have_imu_values():
    bench = Bench()
    beats = [bench.imu(1000 * i, updated=i % 4 == 0) for i in range(1000)]
    readings = [beat.reading for beat in beats if beat.reading is not None]
    assert abs(len(readings) - 100) <= 2 and all(np.isfinite(r.rates).all() for r in readings)


def test_on_an_exact_clock_a_late_packet_is_counted_and_a_gap_is_whole_ticks():
    bench = Bench()
    bench.run(grid(0, 10))
    assert bench.sample(130_000).reading.period == 0.04
    bench.sample(140_000, posed=False)
    bench.sample(150_000, posed=False)
    bench.pose(140_000)
    assert bench.imu(110_000) is None and bench.imu(150_000) is None
    assert not has_pose(bench.imu(160_000).reading)
    assert bench.reader.rejected == Rejected(duplicate=1, out_of_order=2)


@pytest.mark.parametrize(("flown", "again"), [(500, 0), (20, 0), (500, 100)])
def test_a_reset_is_answered_from_its_first_stamp_and_restarts_once(flown, again):
    bench = Bench()
    bench.run(grid(0, flown))
    beats = [bench.sample(stamp) for stamp in grid(again, again + 10)]
    (restart,) = [i for i, beat in enumerate(beats) if beat.restarted]
    assert 1 <= restart <= 2 and all(beat.doubted for beat in beats[:restart])
    assert all(has_pose(beat.reading) and beat.reading.period == 0.01 for beat in beats[restart:])


def test_a_short_rewind_is_a_reset_once_the_sender_asks_again():
    bench = Bench()
    bench.run(grid(0, 200))
    assert bench.sample(1_700_000) is None
    assert [bench.sample(stamp).restarted for stamp in grid(170, 174)] == [0, 0, 1, 0]


@pytest.mark.parametrize("stray", [0, 1_234_567, 3_050_000, 3_700_000, 2**50])
def test_one_stray_stamp_neither_restarts_nor_stops_the_clock(stray):
    bench = Bench()
    bench.run(grid(0, 300))
    beats = [bench.sample(stamp) for stamp in (stray, *grid(301, 320))]
    assert not any(beat.restarted for beat in beats)
    assert all(has_pose(beat.reading) and beat.reading.period == 0.01 for beat in beats[4:])


def test_late_packets_never_look_like_a_reset():
    rng = np.random.default_rng(0)
    late = rng.choice([0, 3, 50], 3000) * (np.arange(3000) > 10)
    sent = [tick for tick in range(3000) if rng.random() > 0.2 and tick % 500 < 440]
    bench = Bench()
    beats = [bench.imu(10_000 * tick) for tick in sorted(sent, key=lambda t: t + late[t])]
    assert bench.reader.rejected.out_of_order > 1000
    assert not any(beat.restarted for beat in beats if beat)


def test_the_lowest_imu_is_followed_until_it_falls_silent():
    bench, followed = Bench(), []
    for tick, stamp in enumerate(grid(0, 30)):
        beats = [bench.imu(stamp, number) for number in (2, 1) if number == 2 or tick < 20]
        followed += [beat.reading.force[0] for beat in beats if beat]
    assert followed == [2] + [1] * 19 + [2] * 7


def test_a_new_reset_counter_marks_one_reading_as_relocated():
    bench, marks = Bench(), []
    for stamp, counter in zip(grid(0, 6), [7, 7, 8, 8, 0, 0], strict=True):
        bench.pose(stamp, counter)
        marks.append(bench.imu(stamp).reading.relocated)
    assert marks == [False, False, True, False, True, False]

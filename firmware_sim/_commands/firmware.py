"""`firmware-sim firmware`."""

import os
import sys
import threading
from argparse import Namespace
from dataclasses import replace

from firmware_sim import _scenario
from firmware_sim._base.errors import InputError, LinkError
from firmware_sim._firmware.boot import boot
from firmware_sim._firmware.server import serve
from firmware_sim._link.udp import Address, Port
from firmware_sim._runs.stop import INTERRUPTED, orphaned, stop_requests

# Someone else's clock is seldom exact, and the build that allows for that is made before flight.
_LEAST_JITTER = 1e-4


def run(args: Namespace) -> int:
    """Listen, compile, and fly one flight. Of a scenario, only the firmware's table is kept."""
    stop = orphaned() if args.supervised else threading.Event()
    config = _scenario.load(args.scenario).firmware
    # Jitter widens a fence's tube, so there it is left for the user to state.
    if not args.supervised and config.fence is None:
        config = replace(config, jitter=max(config.jitter, _LEAST_JITTER))
    if args.target != "host":
        from firmware_sim._firmware.emulated import check_target

        check_target(config, args.target)
    with Port(args.host, args.port, listen=True) as port:
        station = _ground_station(port, args.ground_station)
        print(f"listening on {args.host}:{port.number}", flush=True)
        if args.supervised:
            sys.stdout = sys.stderr  # the supervisor reads that one line only
        firmware = boot(config, args.seed, args.target)
        firmware.lockstep = not args.realtime
        firmware.adapts_to_jitter &= args.target == "host"
        if station:
            firmware.clients.invite(station)
        with stop_requests(stop):
            serve(firmware, port, stop, spin=args.realtime and (os.cpu_count() or 1) > 1)
    if args.supervised:
        return 0 if firmware.plant_left else 1
    ignored = ", ".join(f"{n} {kind}" for kind, n in firmware.reader.rejected._asdict().items())
    print(f"answered {firmware.ticks} ticks; ignored packets: {ignored.replace('_', ' ')}")
    if not firmware.plant_left:
        raise LinkError(INTERRUPTED)
    print("the plant shut down")
    return 0


def _ground_station(port: Port, number: int | None) -> Address | None:
    if number == port.number:
        raise InputError("--ground-station is the firmware's own port: give the station's")
    return None if number is None else port.neighbour(number)

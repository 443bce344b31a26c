"""`firmware-sim firmware`."""

import os
import sys
import threading
from argparse import Namespace

from firmware_sim import _scenario
from firmware_sim._base.errors import LinkError
from firmware_sim._firmware.boot import boot
from firmware_sim._firmware.server import serve
from firmware_sim._link.udp import Port
from firmware_sim._runs.stop import INTERRUPTED, orphaned, stop_requests


def run(args: Namespace) -> int:
    """Listen, compile, and fly one flight. Of a scenario, only the firmware's table is kept."""
    stop = orphaned() if args.supervised else threading.Event()
    config = _scenario.load(args.scenario).firmware
    with Port(args.host, args.port, listen=True) as port:
        print(f"listening on {args.host}:{port.number}", flush=True)
        if args.supervised:
            sys.stdout = sys.stderr  # the supervisor reads that one line only
        firmware = boot(config, args.seed)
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

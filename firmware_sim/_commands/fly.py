"""`firmware-sim fly`, and `firmware-sim plant`, which is its half without the firmware."""

import json
import sys
import threading
from argparse import Namespace
from pathlib import Path

from firmware_sim import _scenario
from firmware_sim._base.errors import InputError, LinkError
from firmware_sim._firmware.boot import boot
from firmware_sim._link.udp import Port
from firmware_sim._report import files, text
from firmware_sim._report.summary import passed, summarise
from firmware_sim._runs import supervisor
from firmware_sim._runs.flight import RemoteFlight, Run, fly_in_process
from firmware_sim._runs.stop import orphaned, stop_requests
from firmware_sim._world.world import World


def fly(args: Namespace) -> int:
    """Fly a scenario, in two processes unless told otherwise."""
    if args.in_process and args.ground_station:
        raise InputError("--in-process opens no socket: leave out either it or --ground-station")
    world, folder = _prepare(args)
    if args.target != "host":
        from firmware_sim._firmware.emulated import check_target

        check_target(world.scenario.firmware, args.target)
    if args.in_process:
        firmware = boot(world.scenario.firmware, args.seed, args.target)
        files.begin(world, folder)
        with stop_requests() as stop:
            run = fly_in_process(world, firmware, stop)
        return _conclude(world, run, folder, args)
    switches = [f"--{name}" for name in ("realtime", "json", "animate") if getattr(args, name)]
    target = f"--target={args.target}"
    switches.append(target)
    options = [f"--port={args.port}", target, *["--realtime"] * args.realtime]
    if args.ground_station:
        options.append(f"--ground-station={args.ground_station}")
    return supervisor.fly(world.scenario, args.seed, options, [f"--out={folder}", *switches])


def plant(args: Namespace) -> int:
    """Run the plant alone, against a firmware on the network."""
    stop = orphaned() if args.supervised else threading.Event()
    world, folder = _prepare(args)
    with Port(args.host, args.port, listen=False) as port, stop_requests(stop):
        if not args.supervised:
            print(f"waiting for the firmware on {args.host}:{args.port}", file=sys.stderr)
        flight = RemoteFlight(world, port, stop)
        try:
            flight.connect(args.wait)
        except LinkError:
            if args.supervised and stop.is_set():
                return 1  # the supervisor says why
            raise
        files.begin(world, folder)
        run = flight.fly(args.realtime)
    return _conclude(world, run, folder, args)


def _prepare(args: Namespace) -> tuple[World, Path]:
    world = World(_scenario.load(args.scenario), args.seed)
    folder = args.out
    files.make_folder(folder)
    return world, folder


def _conclude(world: World, run: Run, folder: Path, args: Namespace) -> int:
    run.target = args.target
    summary = summarise(world, run)
    if not summary["completed"] and (args.json or run.stopped):
        print(f"firmware-sim: {text.headline(summary)}", file=sys.stderr, flush=True)
    files.finish(world, summary, folder)
    if not run.stopped:
        files.illustrate(world, summary, folder, args.animate)
    if args.json:
        print(json.dumps(summary, indent=2))
    elif run.stopped:
        print(f"The log so far is in {folder / 'flight.csv'}")
    else:
        print(f"{text.describe(summary)}\nThe log, the summary and the figure are in {folder}")
    return 0 if passed(summary) else 1

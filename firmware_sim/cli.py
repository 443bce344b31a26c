"""The `firmware-sim` command."""

import argparse
import atexit
import gc
import importlib
import io
import logging
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from firmware_sim._base.errors import InputError, LinkError
from firmware_sim._link.udp import DEFAULT_PORT, LOOPBACK

__all__ = ["main"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _ranged(kind: type, lo: float, hi: float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if lo <= (value := kind(text)) <= hi:
                return value
        except ValueError:
            pass
        what = "a whole number" if kind is int else "a number"
        span = f"of at least {lo}" if hi > 1e9 else f"from {lo} to {hi}"
        raise argparse.ArgumentTypeError(f"{text!r} is not {what} {span}")

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="firmware-sim",
        description="Fly a certified, learning quadrotor firmware against a simulated plant.",
        epilog="Exit status: 0 for success, 1 for a failed mission or check, 2 for bad input.",
    )
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(name: str, action: str, summary: str, example: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n  firmware-sim {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        sub.set_defaults(action=action)
        return sub

    fly = command("fly", "fly:fly", "fly a scenario", "rotor-damage --seed 3 --animate")
    plant = command("plant", "fly:plant", "run the plant alone", "hover --realtime")
    firmware = command("firmware", "firmware:run", "run the firmware alone", "hover")
    campaign = command(
        "campaign", "campaign:run", "fly many random vehicles and faults", "--flights 20"
    )
    export = command(
        "export", "export:run", "write a scenario's flight code as a C library", "hover --out lib"
    )
    listing = command("list", "listing:run", "show the built-in scenarios", "hover > mine.toml")
    listing.add_argument("scenario", nargs="?", help="print this scenario's file")

    # A side that runs alone may meet another program, which expects a start in the air.
    defaults = (fly, "sortie"), (export, "sortie"), (plant, "waypoints"), (firmware, "waypoints")
    for sub, scenario in defaults:
        sub.add_argument(
            "scenario",
            nargs="?",
            default=scenario,
            help="a built-in name or a TOML file (default: %(default)s)",
        )
    for sub in (fly, plant, firmware, campaign):
        sub.add_argument(
            "--seed", type=_ranged(int, 0, math.inf), default=0, metavar="N", help="default: 0"
        )
    for sub, folder in ((fly, "out"), (plant, "out"), (campaign, "out/campaign")):
        sub.add_argument(
            "--out", type=Path, default=folder, metavar="DIR", help="default: %(default)s"
        )
        sub.add_argument("--json", action="store_true", help="print the summary alone, as JSON")
    timing = fly.add_mutually_exclusive_group()
    timing.add_argument("--in-process", action="store_true", help="use one process and no socket")
    for group in (timing, plant):
        group.add_argument("--realtime", action="store_true", help="run at 100 Hz by the clock")
    firmware.add_argument("--realtime", action="store_true", help="never sleep between ticks")
    for sub in (fly, plant):
        sub.add_argument("--animate", action="store_true", help="also write flight.gif")
    for sub, port in ((fly, 0), (plant, DEFAULT_PORT), (firmware, DEFAULT_PORT)):
        sub.add_argument(
            "--port",
            type=_ranged(int, 1 if sub is plant else 0, 65535),
            default=port,
            help=f"the firmware's UDP port (default: {port or 'a free one'})",
        )
    plant.add_argument("--target", default="host", help=argparse.SUPPRESS)  # for the summary
    for sub in (fly, firmware):
        sub.add_argument(
            "--target",
            choices=("host", "cortex-m7"),
            default="host",
            help="run the flight code on this processor, under QEMU (default: %(default)s)",
        )
        sub.add_argument(
            "--ground-station",
            type=_ranged(int, 1, 65535),
            metavar="PORT",
            help="also stream to a ground station on this loopback UDP port, such as 14550",
        )
    for sub in (plant, firmware):
        sub.add_argument("--host", default=LOOPBACK, help="its address (default: %(default)s)")
        sub.add_argument("--supervised", action="store_true", help=argparse.SUPPRESS)
    plant.add_argument(
        "--wait",
        type=_ranged(float, 0, math.inf),
        default=120.0,
        metavar="SECONDS",
        help="how long to wait for the firmware to start (default: 120)",
    )
    _add_campaign_options(campaign)
    _add_export_options(export)
    return parser


def _add_export_options(export: argparse.ArgumentParser) -> None:
    export.add_argument(
        "--out", type=Path, default="out/flight", metavar="DIR", help="default: %(default)s"
    )
    export.add_argument(
        "--target",
        choices=("host", "aarch64", "cortex-m7"),
        default="cortex-m7",
        help="the processor to compile for (default: %(default)s)",
    )
    export.add_argument(
        "--name", default="dtn", help="the prefix of its files and symbols (default: %(default)s)"
    )


def _add_campaign_options(campaign: argparse.ArgumentParser) -> None:
    campaign.add_argument(
        "--flights", type=_ranged(int, 1, 10**6), default=100, metavar="N", help="default: 100"
    )
    campaign.add_argument(
        "--wide", action="store_true", help="vehicles of 30 g to 5 kg, with any motors"
    )
    campaign.add_argument("--from-ground", action="store_true", help="take off and land too")
    campaign.add_argument(
        "--jobs", type=_ranged(int, 1, 4096), metavar="N", help="workers (default: one per core)"
    )
    campaign.add_argument(
        "--dask",
        nargs="?",
        const="local",
        metavar="ADDRESS",
        help="run on a Dask scheduler, or on a new local cluster if no address is given",
    )
    campaign.add_argument(
        "--firmware",
        metavar="FILE",
        help="a scenario whose [firmware] table the learning controller uses",
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return the exit status."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a scenario's name may be in any script
    # Collecting all of Numba's objects on the way out would delay every exit.
    atexit.register(gc.freeze)
    logging.basicConfig(format="firmware-sim: %(message)s")
    try:
        # Each command imports only what it needs: the firmware's process loads no plant.
        module, function = args.action.split(":")
        return getattr(importlib.import_module(f"firmware_sim._commands.{module}"), function)(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        status, message = 2, str(error)
    except LinkError as error:
        status, message = 1, str(error)
    except KeyboardInterrupt:
        status, message = 1, "interrupted"
    print(f"firmware-sim: {' '.join(message.split())}", file=sys.stderr)
    return status

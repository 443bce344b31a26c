"""`firmware-sim campaign`."""

import json
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import joblib
from tqdm import tqdm

from firmware_sim import _scenario
from firmware_sim._base.errors import InputError, LinkError
from firmware_sim._campaign import totals
from firmware_sim._campaign.draws import Campaign
from firmware_sim._campaign.flights import Result, fly_all
from firmware_sim._campaign.store import Store
from firmware_sim._firmware.boot import boot
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._link.udp import LOOPBACK
from firmware_sim._report.files import write_json


def run(args: Namespace) -> int:
    """Fly whatever the folder does not hold yet, and report on all of it."""
    source = args.firmware or ("any-vehicle" if args.wide else None)
    firmware = _scenario.load(source).firmware if source else FirmwareConfig()
    if (firmware.airframe, firmware.controller) != ("quadrotor", "learning"):
        raise InputError("--firmware must describe the learning controller for a 3D quadrotor")
    campaign = Campaign(args.seed, firmware, args.wide, args.from_ground)
    store = Store(args.out, campaign)
    numbers = range(1, args.flights + 1)
    results = {number: result for number in numbers if (result := store.load(number))}
    missing = [number for number in numbers if number not in results]
    if results:
        print(f"resuming: {len(results)} of {args.flights} flights are done", file=sys.stderr)
    try:
        with _termination_interrupts():
            for result in _fly(missing, campaign, args):
                store.save(result)
                results[result["number"]] = result
    except KeyboardInterrupt:
        raise LinkError(
            f"interrupted with {len(results)} of {args.flights} flights kept in {args.out}: "
            "run the same command to resume"
        ) from None

    ordered = [results[number] for number in numbers]
    summary = totals.total(ordered, args.seed)
    write_json(args.out / "campaign.json", summary)
    totals.plot(ordered, args.out / "campaign.png")
    if args.json:
        print(json.dumps(summary, indent=2))
    else:
        print(f"{totals.describe(summary, args.out)}\nThe results and the plot are in {args.out}")
    return 1 if summary["failures"] else 0


def _fly(numbers: list[int], campaign: Campaign, args: Namespace) -> Iterator[Result]:
    if not numbers:
        return
    with _workers(args.dask, args.jobs, len(numbers)) as parallel:
        boot(campaign.firmware, args.seed)  # compile once here, and not once in every worker
        flights = parallel(joblib.delayed(fly_all)(campaign, n) for n in numbers)
        done = args.flights - len(numbers)
        yield from tqdm(flights, total=args.flights, initial=done, unit="flight", smoothing=0.05)


@contextmanager
def _workers(dask: str | None, jobs: int | None, flights: int) -> Iterator[joblib.Parallel]:
    count = min(jobs or joblib.cpu_count(), flights)
    with ExitStack() as stack:
        if dask is not None:
            _connect_to_dask(dask, count, stack)
            stack.enter_context(joblib.parallel_config(backend="dask"))
            count = -1
        yield joblib.Parallel(n_jobs=count, return_as="generator_unordered", batch_size=1)


def _connect_to_dask(address: str, workers: int, stack: ExitStack) -> None:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError(
            "--dask needs Dask: run pip install '.[dask]' in the datatanumba checkout"
        ) from None
    if address == "local":
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
        )
        address = stack.enter_context(cluster).scheduler_address
    try:
        stack.enter_context(Client(address, timeout=10))
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {address}: check it, or give --dask no address"
        ) from None


@contextmanager
def _termination_interrupts() -> Iterator[None]:
    """Treat a termination signal as Ctrl-C, so that the workers are stopped too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)

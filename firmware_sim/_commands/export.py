"""`firmware-sim export`."""

from argparse import Namespace

import datatanumba as dn
from datatanumba._export import library
from datatanumba._export.library import Report, template
from datatanumba._export.rehearsal import literal, shared_checks
from datatanumba._export.toolchains import TOOLCHAINS
from firmware_sim import _firmware, _scenario
from firmware_sim._base.errors import InputError
from firmware_sim._firmware.export import build_flight_library, check_exportable
from firmware_sim._flight import layout
from firmware_sim._runs.controller_calls import record_flight
from firmware_sim._scenario import Scenario

_SELFTEST_TICKS = 200


def run(args: Namespace) -> int:
    """Write a scenario's flight code as a C library."""
    try:
        report = export(_scenario.load(args.scenario), args.out, args.target, args.name)
    except dn.Error as error:
        raise InputError(str(error)) from None
    print(f"{report}\nThe library, its header and its self-test are in {args.out}")
    return 0


def export(
    scenario: Scenario, folder: str, target: str, name: str, ticks: int = _SELFTEST_TICKS
) -> Report:
    """Export `scenario.firmware`, with a self-test that replays the first ticks of its flight."""
    library.check_options(folder, target, name)
    check_exportable(scenario.firmware)
    say, toolchain = library.progress(4), TOOLCHAINS[target]
    say("flying the scenario for the self-test")
    n, m = len(scenario.airframe.states), len(scenario.airframe.inputs)
    rows = (
        (status, reading, orders, result[:m], result[layout.LO :][:n], result[layout.HI :][:n])
        for reading, orders, status, result, _ in record_flight(scenario, ticks)
    )
    recorded = ",\n".join(f"    {literal(row)}" for row in rows)
    files, report = build_flight_library(scenario.firmware, target, name, say)
    names = {"name": name, "NAME": name.upper()}
    files |= toolchain.board_files() | {
        "CMakeLists.txt": toolchain.cmake_file(name, target),
        "main.c": template("main.c", _firmware.__name__, **names),
        "selftest.c": template(
            "selftest.c", _firmware.__name__, **names, ticks=recorded, checks=shared_checks(name)
        ),
    }
    say(f"writing {folder}")
    library.write_all(folder, files)
    return report

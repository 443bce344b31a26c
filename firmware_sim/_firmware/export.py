"""The flight code as a C library, compiled from the kernels that fly on the host."""

from collections.abc import Callable

from datatanumba._compiler.c_functions import Call, Doubles, Function
from datatanumba._export import library
from datatanumba._export.controller import specialised
from datatanumba._export.library import Interface, Report
from datatanumba.kernels.decide.task import Cost
from firmware_sim._base.airframes import AIRFRAMES
from firmware_sim._base.errors import InputError
from firmware_sim._base.geometry import DT
from firmware_sim._firmware.assembly import gain_values, make_controller, make_state
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._flight import layout, tick

_ARRAYS = {"READING": layout.READING, "ORDERS": layout.ORDERS, "RESULT": layout.RESULT}


def check_exportable(config: FirmwareConfig) -> None:
    """Refuse the two demonstrations that need Python."""
    if config.controller != "learning" or config.cost != "flight":
        raise InputError(
            "the geometric baseline and the paper's cost run in Python only: "
            "remove firmware.controller and firmware.cost"
        )


def build_flight_library(
    config: FirmwareConfig, target: str, name: str, say: Callable[[str], None]
) -> tuple[dict[str, bytes], Report]:
    """Return the header, the archive and the report as files by name. This makes two steps."""
    check_exportable(config)
    controller, airframe = make_controller(config), AIRFRAMES[config.airframe]
    exact = specialised(controller, target, make_state(config, controller), edited=[Cost])
    gains = gain_values(config.gains)
    functions: list[Function] = [
        library.initial_state(exact),
        Call(
            "fly",
            "Take a reading and the orders, fill the result, and return the controller's status. "
            "Call it once in each period, armed or not. The macros above give each value's place.",
            tick.fly.function,
            [
                Doubles(key.lower(), table.length, written=key == "RESULT")
                for key, table in _ARRAYS.items()
            ],
        ),
        Call(
            "set_gains",
            f"Fly with other gains: {', '.join(gains)}. The last is a tangent of tilt.",
            tick.set_gains,
            [Doubles("gains", len(gains))],
        ),
    ]
    macros: dict[str, tuple[int | float, str]] = {
        "DT": (DT, "The period, in seconds."),
        "MOTORS": (len(airframe.inputs), "In any order."),
        "STATES": (len(airframe.states), f"Of a box: {' '.join(airframe.states)}."),
        **library.STATUS_MACROS,
    }
    for key, table in _ARRAYS.items():
        macros[f"{key}_LENGTH"] = table.length, f"Of the array {key.lower()}."
        for part, (start, length, meaning) in table.items():
            macros[f"{key}_{part}"] = start, f"{f'{length} values. ' * (length > 1)}{meaning}"
    summary = (
        f"The flight code of datatanumba for a {airframe.name} vehicle that starts {config.start}: "
        "navigation, guidance and the certified controller. Units are SI."
    )
    return library.build_library(
        Interface(name, "flight", summary, functions, macros), exact, target, say
    )

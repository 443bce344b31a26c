"""A flight's output folder."""

import json
import os
from pathlib import Path
from typing import Any

from datatanumba._base.files import write_text
from firmware_sim._base.errors import InputError
from firmware_sim._base.schema import write_toml
from firmware_sim._firmware import models
from firmware_sim._report.summary import Summary
from firmware_sim._world.world import World


def make_folder(folder: Path) -> None:
    """Make sure, before any work is done, that the results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} ({error.strerror}): pick another --out") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write to {folder}: pick another --out")


def write_json(path: Path, value: Any) -> None:
    """Write JSON, all or nothing."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def begin(world: World, folder: Path) -> None:
    """Start the log. An earlier flight's results go, so that none is taken for this one's."""
    for name in ("summary.json", "flight.png", "flight.gif"):
        (folder / name).unlink(missing_ok=True)
    model = models.model(world.scenario.firmware).to_dict()
    if world.actuation.lead:
        # A command is logged on the row in which it starts to act, so only this much delay is left.
        model["delay"] = world.actuation.lead
    if world.scenario.parked or world.scenario.mission.land:
        # The model has no ground, so a replay must neither learn nor certify near it.
        config = world.scenario.firmware
        heights = [config.clearance, config.bounds.distance]
        if config.airframe == "planar":
            model["domain"]["py"] = heights
        else:
            model["domain"]["down"] = [-height for height in reversed(heights)]
    write_toml(folder / "model.toml", model)
    world.log.stream_to(folder / "flight.csv")


def finish(world: World, summary: Summary, folder: Path) -> None:
    """Close the log and write the summary."""
    world.log.close()
    write_json(folder / "summary.json", summary)


def illustrate(world: World, summary: Summary, folder: Path, animate: bool) -> None:
    """Write the pictures."""
    # Matplotlib takes a while to import, and a flight that was cut short must end promptly.
    from firmware_sim._report import animation, figure

    figure.draw(world, summary, folder / "flight.png")
    if animate:
        animation.animate(world, summary, folder / "flight.gif")

"""A campaign's folder: its settings, and one file for each finished flight."""

import json
from pathlib import Path

from firmware_sim._base.errors import InputError
from firmware_sim._base.schema import FORMAT, build, to_table, write_toml
from firmware_sim._campaign.draws import Campaign
from firmware_sim._campaign.flights import CONTROLLERS, Result
from firmware_sim._report.files import make_folder, write_json


class Store:
    """Keeps finished flights, and refuses to mix two campaigns."""

    def __init__(self, folder: Path, campaign: Campaign) -> None:
        self._folder, self._campaign = folder, campaign
        make_folder(folder / "flights")
        path = folder / "settings.json"
        if not any((folder / "flights").glob("[0-9]*.json")):
            write_json(path, {"format": FORMAT} | to_table(campaign))
        elif _settings(path) != campaign:
            raise InputError(
                f"{folder} holds a campaign with another seed, firmware or kind of flight: "
                "repeat its options to resume it, or pick another --out"
            )

    def path(self, number: int, suffix: str) -> Path:
        """Return where a flight's result (.json) or scenario (.toml) is kept."""
        return self._folder / "flights" / f"{number:04d}{suffix}"

    def load(self, number: int) -> Result | None:
        """Return a finished flight. One whose file is damaged counts as not flown."""
        result = _read(self.path(number, ".json"))
        if not isinstance(result, dict) or not result.keys() >= {"fault", "seed", *CONTROLLERS}:
            return None
        return result if (result.get("format"), result.get("number")) == (FORMAT, number) else None

    def save(self, result: Result) -> None:
        """Keep a flight's result, and a scenario file that flies it again."""
        number = result["number"]
        scenario = self._campaign.draw(number)
        write_toml(self.path(number, ".toml"), to_table(scenario))
        write_json(self.path(number, ".json"), result)


def _settings(path: Path) -> Campaign | None:
    """Read a folder's settings. Keys that its release did not have take their defaults."""
    table = _read(path)
    if not isinstance(table, dict) or table.pop("format", None) != FORMAT:
        return None
    try:
        return build(Campaign, table)
    except InputError:
        return None


def _read(path: Path) -> object:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None

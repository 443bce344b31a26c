"""From a recorded log to a calibrated model, one-step bands and a certified tube."""

from ._calibration.calibrate import Calibration, calibrate
from ._prediction.reach import Forecast, reach
from ._prediction.replay import Replay, replay
from ._readers.log import Log
from ._readers.reading import read_log

__all__ = ["Calibration", "Forecast", "Log", "Replay", "calibrate", "reach", "read_log", "replay"]

"""From a recorded log to a calibrated model, one-step bands and a certified tube."""

from ._calibrate import Calibration, calibrate
from ._log import Log, read_log
from ._reach import Forecast, reach
from ._replay import Replay, replay

__all__ = ["Calibration", "Forecast", "Log", "Replay", "calibrate", "reach", "read_log", "replay"]

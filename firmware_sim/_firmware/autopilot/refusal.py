"""Saying no."""

from pymavlink.dialects.v20 import common as mavlink


class Refusal(Exception):
    """A request that is not carried out. The text is the reason, and `code` goes in the reply."""

    def __init__(self, reason: str, code: int = mavlink.MAV_RESULT_DENIED) -> None:
        super().__init__(reason)
        self.code = code


def not_now(reason: str) -> Refusal:
    """Refuse a command that is sound, but not in the present state."""
    return Refusal(reason, mavlink.MAV_RESULT_TEMPORARILY_REJECTED)

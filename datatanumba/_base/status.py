"""What a tick, a sample or a tube has to report."""

import enum
import re


class Status(enum.IntFlag):
    """Flags that can be combined; `OK` is the absence of all of them."""

    OK = 0
    LEARNING = 1
    """Part of the dynamics is not enclosed yet, or the controller is probing."""
    NO_ENCLOSURE = 2
    """No box could be proven."""
    MODEL_CHANGED = 4
    """The sample contradicted the memory or the side information; what it refutes is dropped."""
    BAD_MEASUREMENT = 8
    """A measurement or set-point was not finite, or past 1e15. Nothing was learned."""
    CONSTRAINT_RELAXED = 16
    """The state constraints are not proven for this command."""
    ITERATION_LIMIT = 32
    """A QP stopped early. The command may be suboptimal; the certificate still holds."""
    FALLBACK = 64
    """The guard changed the chosen command, or is following the last fallback that it proved."""

    def __str__(self) -> str:
        return self.name or str(int(self))

    def __format__(self, spec: str) -> str:
        """Give the names, unless `spec` is one for numbers, such as `d` or `02x`."""
        if re.fullmatch(r"(.?[<>^])?([1-9]\d*)?|.*s", spec):
            return format(str(self), spec)
        return format(int(self), spec)

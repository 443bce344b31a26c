"""The flight code: from a reading to motor commands, in one compiled call that allocates nothing.

`tick.py` is the whole of it on a page, and docs/flight.md explains it. It imports nothing else of
the simulator, so that the key of its compiled code covers all that went into it.
"""

__kernels__ = True

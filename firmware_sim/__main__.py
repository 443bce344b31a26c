"""`python -m firmware_sim` is `firmware-sim`."""

import sys

from firmware_sim.cli import main

if __name__ == "__main__":
    sys.exit(main())

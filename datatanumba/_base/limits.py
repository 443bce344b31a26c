"""The limits on sizes and magnitudes that hold for every model."""

MAX_STATES = 16
MAX_INPUTS = 8
MAX_CAPACITY = 4096
MAX_CONSTRAINTS = 32
# The coefficients of one row of the dynamics, and its slopes under a curvature.
MAX_EXTRA_UNKNOWNS = 40
MAX_REGISTERS = 32768

# The paper's M: no state, input, derivative or unknown entry is larger.
LARGEST = 1e15
# An enclosure this wide still rests on M, so it is reported as infinite.
UNINFORMED = 1e11
# Results of expressions are cut here. That is past every domain, and far from overflow.
CEILING = 1e30
# Relative and absolute error granted to every derivative, however exact it claims to be.
NOISE_FLOOR = 1e-12
# Relative error granted to every state and input given in double precision.
PRECISION = 2.0**-48

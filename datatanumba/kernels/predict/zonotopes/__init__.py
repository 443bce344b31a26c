"""Sets that keep their shape through a step. docs/tubes.md has the proofs.

The dynamics are a function of three kinds of variable, which fill blocks of lanes: the states, the
acting inputs, and the unknown constants.
"""

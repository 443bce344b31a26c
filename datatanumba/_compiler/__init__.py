"""All that touches LLVM or the internals of Numba."""

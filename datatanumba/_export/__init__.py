"""Export: the kernels as a C library, with its header, examples and report."""

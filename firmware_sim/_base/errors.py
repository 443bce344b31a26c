"""Failures that end in a one-line message instead of a traceback."""


class InputError(ValueError):
    """A mistake in the command line, a file or the installation. Exit status 2."""


class LinkError(RuntimeError):
    """The other process died, went silent or never came. Exit status 1."""

"""The library's exceptions."""


class Error(ValueError):
    """Base of every error that this library raises for bad input."""


class ModelError(Error):
    """A mistake in the set-up: the model, a cost, a signal or an option."""


class DataError(Error):
    """Data of the wrong shape or content, or a file that cannot be read."""


class ContradictionError(DataError):
    """Data that no system within the side information could have produced."""

    def __init__(self, message: str, sample: int = -1, state: str = "") -> None:
        super().__init__(message)
        self.sample = sample
        self.state = state

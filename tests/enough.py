"""An infinite box holds everything, so a soundness property must also certify enough."""

import inspect

import numpy as np


def enough(share):
    """Wrap a Hypothesis test that appends to its list `certified` whether each result was."""

    def wrap(test):
        def run(**arguments):
            certified = []
            test(certified=certified, **arguments)
            assert certified and np.mean(certified) >= share, f"{np.mean(certified):.0%} certified"

        signature = inspect.signature(test)
        kept = [each for each in signature.parameters.values() if each.name != "certified"]
        run.__signature__, run.__name__ = signature.replace(parameters=kept), test.__name__
        return run

    return wrap

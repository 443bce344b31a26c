"""Whether a controller needs the code for fast poles, which is large."""

import numpy as np

from datatanumba._memory.fit import ask
from datatanumba.inclusion import Inclusion
from datatanumba.kernels.learn import requests
from datatanumba.kernels.predict.stiff import STIFF


def may_be_stiff(inclusion: Inclusion, dt: float) -> bool:
    """Say whether some state could decay fast within a period, anywhere in the domain.

    A wrong answer costs only width: that code adds a second enclosure.
    """
    w, model = inclusion._memory, inclusion.model
    if not (w["side.has_self_slopes"] and w["side.extended"]):
        return False
    if model._coefficients or w["side.regions"] or ask(w, requests.SLOPES) != requests.DONE:
        return True
    own = np.arange(len(model.states))
    slopes = w["side.slope"][:, own, :, own]  # By state, column and end.
    known = w["patch.known_slope"][: slopes.shape[1], own, :, own]
    slopes[:, : known.shape[1]] += known
    sizes = np.abs(np.array(list(model.input_limits))).max(axis=0)
    fastest = -slopes[:, 0, 0] + np.abs(slopes[:, 1:]).max(axis=2) @ sizes
    return not (fastest * dt < STIFF).all()

"""The README's plant, `v' = 1.5 a - 0.5 v`, in closed form."""

import numpy as np

import datatanumba as dn

DT = 0.01


def model(**extra):
    entries = {"f": {"v": {"lipschitz": 1}}, "G": {"v": {"u": {"lipschitz": 0.1}}}}
    return dn.Model(["v"], {"u": (-5, 5)}, **entries | extra)


def controller(model=model(), **options):  # noqa: B008 - A model never changes.
    return dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"v": 2}), DT, **options)


class Plant:
    """Each command acts `periods` after it is sent, whole or not. Zeros are in flight at first."""

    def __init__(self, periods=0.0):
        self.whole, self.part = int(periods), periods % 1
        self.v, self.rate, self.sent = np.zeros(1), None, [np.zeros(1)] * (self.whole + 1)

    def send(self, u, period=DT):
        self.sent.append(np.array(u, dtype=float))
        older, self.acting = self.sent[-self.whole - 2], self.sent[-self.whole - 1]
        for a, time in ((older, self.part * DT), (self.acting, period - self.part * DT)):
            self.v = self.v - (3 * a - self.v) * np.expm1(-0.5 * time)
        self.rate = 1.5 * self.acting - 0.5 * self.v

    def run(self, controller, ticks):
        """Return the states, and how many ticks were certified. No box may miss."""
        states, certified = [], 0
        for _ in range(ticks):
            self.send(controller.step(self.v, self.rate))
            assert controller.next_state.contains(self.v)
            states.append(self.v.item())
            certified += controller.certified
        return np.array(states), certified

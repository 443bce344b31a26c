"""SINDYc: identify sparse dynamics with PySINDy, and solve the one-step problem on them."""

import warnings

import numpy as np
import pysindy
from sklearn.linear_model import LassoLars

from ..data import Start
from ..systems import Task, predict
from .search import best_command

DEGREE = {"unicycle": 6, "quadrotor": 1}
KINEMATICS = {"unicycle": {}, "quadrotor": {"px": "vx", "py": "vy", "phi": "omega"}}
SWEEP = 10.0 ** np.arange(5, -7, -1)
SMALLEST = 1e-3
_TOLERANCE = 1e-3


class Sindyc:
    """The paper's library and sweep. A state's equation is refitted whenever it misses a sample.

    It is given the quadrotor's kinematics, as the certified controller is.
    """

    def __init__(self, task: Task, start: Start) -> None:
        self._task, self._command = task, start.U[-1]
        monomials = pysindy.PolynomialLibrary(DEGREE[task.system.name]).fit(start.X)
        self._powers = monomials.powers_[:, :, None]
        self._features = self._library(start.X.T, start.U.T).T
        self._rates = start.Xdot
        states, known = task.system.model.states, KINEMATICS[task.system.name]
        self._coefficients = np.zeros((len(states), self._features.shape[1]))
        for row, name in enumerate(states):
            if name in known:
                # The monomials of degree one follow the constant.
                self._coefficients[row, 1 + states.index(known[name])] = 1.0
            else:
                self._coefficients[row] = self._identify(self._rates[:, row])

    def rate(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the identified derivative for each column of `x` and `u`."""
        return self._coefficients @ self._library(x, u)

    def step(self, x: np.ndarray, xdot: np.ndarray | None) -> np.ndarray:
        """Learn from the new sample, and return the best command under the identified dynamics."""
        task, system = self._task, self._task.system
        if xdot is not None:
            self._learn(x, xdot)
        # A polynomial fitted to few samples may overflow within one period.
        with np.errstate(over="ignore", invalid="ignore"):
            self._command = best_command(
                lambda commands: task.cost(predict(self.rate, x, commands, system.dt)),
                system.model.input_limits,
                self._command,
            )
        return self._command

    def _library(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return monomials, sines and cosines of the state, alone and times each input."""
        functions = np.vstack([np.prod(x**self._powers, axis=1), np.sin(x), np.cos(x)])
        return np.vstack([functions, *(functions * row for row in u)])

    def _learn(self, x: np.ndarray, xdot: np.ndarray) -> None:
        features = self._library(x[:, None], self._command[:, None])[:, 0]
        self._features = np.vstack([self._features, features])
        self._rates = np.vstack([self._rates, xdot])
        miss = np.abs(self._coefficients @ features - xdot)
        for row in np.flatnonzero(miss > _TOLERANCE * self._rates.std(axis=0)):
            self._coefficients[row] = self._identify(self._rates[:, row])

    def _identify(self, rates: np.ndarray) -> np.ndarray:
        """Sweep the lasso's weight down until the fit is close, and choose by Schwarz's criterion.

        With ten samples for up to 270 functions, the lasso on normalised columns controls better
        than thresholded least squares, PySINDy's default.
        """
        count, close = len(rates), (_TOLERANCE * rates.std()) ** 2 + 1e-30
        best, chosen = np.inf, np.zeros(self._features.shape[1])
        excited = self._features.any(axis=0)
        for weight in SWEEP:
            lasso = LassoLars(weight, fit_intercept=False)
            optimizer = pysindy.WrappedOptimizer(lasso, normalize_columns=True, unbias=True)
            with warnings.catch_warnings():
                # The ends of the sweep are meant to be degenerate.
                warnings.simplefilter("ignore")
                optimizer.fit(self._features[:, excited], rates[:, None])
            found = np.zeros_like(chosen)
            found[excited] = optimizer.coef_.ravel()
            found[np.abs(found) < SMALLEST] = 0.0
            error = np.mean((self._features @ found - rates) ** 2)
            score = count * np.log(error + close) + np.log(count) * np.count_nonzero(found)
            if score < best:
                best, chosen = score, found
            if error <= close:
                break
        return chosen

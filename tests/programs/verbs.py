"""The smallest call of each verb that takes a model."""

import xbred
from tests.programs.cases import DT, analyses, members, state


def _assimilate(model):
    return members().bred.assimilate(model, analyses(3), error_std=0.1).mean


def _hindcast(model, **options):
    times = {"lead": [DT], "interval": DT, "spinup": DT}
    return xbred.experiment.hindcast(
        model, analyses(3), schemes=["BV"], delta=[0.1], vectors=1, **times, **options
    )[["rmse", "crps"]]


def _balance(model):
    vector = (members(1) - state()).assign_coords(time=0.0)
    return vector.bred.balance(state(), model, span=4 * DT, every=DT)


VERBS = {
    "integrate": lambda model: state().bred.integrate(model, 4 * DT, every=2 * DT),
    "forecast": lambda model: members().bred.forecast(model, [0, DT, 3 * DT]),
    "breed": lambda model: analyses(3).bred.breed(model, 0.1, 2, rng=0),
    "assimilate": _assimilate,
    "hindcast": _hindcast,
    "balance": _balance,
    "lyapunov": lambda model: analyses(3).bred.lyapunov(model, 1, spinup=DT).exponents,
}

"""A twin experiment with functions of the user's.

A stored run folder was made with it. Format 1 records the lines of each function, so they must
stay as they are.
"""

from tests.experiment.small import experiment
from xbred.experiment import Observing, Scheme


def seeing(names):
    return lambda states: states[names]


def shrinking(share):
    return lambda vectors, delta, metric: vectors * share * delta / metric.size(vectors)[:, None]


def experiment_with_lambdas(names=("x", "y"), share=1.0, **changes):
    operator = seeing(list(names))
    observing = Observing(error_std=1.0, every=0.05, members=10, inflation=1.1, operator=operator)
    schemes = {"own": Scheme(how=shrinking(share))}
    return experiment(**{"observing": observing, "schemes": schemes, "forecasts": 8} | changes)

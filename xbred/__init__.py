"""Breed, perturb, assimilate and verify ensembles with xarray.

Importing xbred adds the accessor ``.bred`` to Datasets and DataArrays. Each of its verbs is also
a typed function here.
"""

import typing as _typing

from . import _accessor, models, plot  # noqa: F401  # importing _accessor registers .bred
from ._assimilation.assimilate import Analysis, assimilate
from ._assimilation.etkf import etkf
from ._assimilation.localization import GaspariCohn
from ._breeding.breed import breed
from ._breeding.by_parts import Separately
from ._breeding.difference_vectors import difference_vectors
from ._breeding.fast import ScaleSeparation
from ._breeding.local_dimension import local_dimension
from ._breeding.measures import dimension, norm
from ._breeding.random_vectors import random_vectors
from ._breeding.rdbv import rdbv
from ._breeding.regional import Regional
from ._breeding.rescaling import cycle, rescale
from ._breeding.spbv import spbv
from ._common.deferred import deferred as _deferred
from ._common.errors import BlowUpError, XbredWarning
from ._conventions.standardize import standardize
from ._files.open_states import open_states
from ._files.to_restarts import to_restarts
from ._forecasting.balance import balance
from ._forecasting.ensemble import ensemble
from ._forecasting.noise import add_noise
from ._forecasting.runs import forecast, integrate
from ._kernels.threads import threads
from ._lyapunov.diagnostics import growth_rate, mvl, project
from ._lyapunov.singular import SingularVectors, singular_vectors
from ._lyapunov.spectrum import Lyapunov, kaplan_yorke, lyapunov
from ._norms.metric import Metric
from ._norms.norm import Norm
from ._observing.interpolation import Interpolate
from ._randomness.seeds import LabelSeed
from ._verification.continuous import crps, rmse, spread, spread_error
from ._verification.differences import compare
from ._verification.events import brier, reliability
from ._verification.match import match
from ._verification.ranks import rank_histogram
from ._verification.structure import energy_score, explained_error
from ._verification.variogram import variogram_score
from ._version import __version__

if _typing.TYPE_CHECKING:
    from . import experiment
else:
    __getattr__, __dir__ = _deferred(__name__, "experiment", "experiment")

__all__ = [
    "Analysis",
    "BlowUpError",
    "GaspariCohn",
    "Interpolate",
    "LabelSeed",
    "Lyapunov",
    "Metric",
    "Norm",
    "Regional",
    "ScaleSeparation",
    "Separately",
    "SingularVectors",
    "XbredWarning",
    "__version__",
    "add_noise",
    "assimilate",
    "balance",
    "breed",
    "brier",
    "compare",
    "crps",
    "cycle",
    "difference_vectors",
    "dimension",
    "energy_score",
    "ensemble",
    "etkf",
    "experiment",
    "explained_error",
    "forecast",
    "growth_rate",
    "integrate",
    "kaplan_yorke",
    "local_dimension",
    "lyapunov",
    "match",
    "models",
    "mvl",
    "norm",
    "open_states",
    "plot",
    "project",
    "random_vectors",
    "rank_histogram",
    "rdbv",
    "reliability",
    "rescale",
    "rmse",
    "singular_vectors",
    "spbv",
    "spread",
    "spread_error",
    "standardize",
    "threads",
    "to_restarts",
    "variogram_score",
]

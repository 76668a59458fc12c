"""The paper's set-up, and the sizes at which it is run."""

from dataclasses import dataclass, replace

import numpy as np

from ..._common import checks
from ..._norms.norm import Norm
from ...experiment._observing import Observing
from ...experiment._schemes import Scheme, as_schemes
from ...experiment._twin_design import TwinDesign
from ...models import TwoScaleLorenz96

MODEL = TwoScaleLorenz96()
CYCLE, INTERVAL = 0.005, 0.5  # the time between analyses, and between forecasts
SMALL, LARGE = 0.103, 1.047  # the paper's two deltas
PAIRS = 10  # of members in an ensemble
DELTAS = [0.05, SMALL, 0.2, 0.35, 0.5, 0.7, LARGE, 1.5, 2.2, 3.3, 4.5, 5.5, 7.5, 10.0]
LEADS = [1.0, 1.5, 2.0]
PAPER_SCHEMES = ["BV", "SPBV", "RDBV"]

# The climatic variances, and the shares that the paper gives for its observation noise.
_CLIMATE, _SHARES = {"X": 31.62, "Y": 0.1061}, {"X": 0.05, "Y": 0.10}
# The paper's 5% and 10%, as shares of the climatic standard deviation or of the variance.
NOISE = {
    "std": {name: _SHARES[name] * _CLIMATE[name] ** 0.5 for name in _CLIMATE},
    "variance": {name: (_SHARES[name] * _CLIMATE[name]) ** 0.5 for name in _CLIMATE},
}

# The schemes of the ranking that --leaderboard-forecasts adds. Run folders hold pieces of them, so
# the list is fixed; new schemes go to `xbred leaderboard` instead.
_NAMES = "BV", "SPBV", "RDBV", "orthogonal", "largest", "transform", "random", "Lyapunov", "ETKF"
RIVALS = as_schemes(_NAMES) | {
    # A small bred vector's geometric size is some thousand times below its Euclidean one.
    "geometric": Scheme(norm=Norm("geometric"), delta_factor=0.0005),
    "noise": Scheme(noise=0.05),
}
RIVAL_DELTAS = [0.05, SMALL, 0.2, 0.5, LARGE, 2.2, 4.5]


def observing(reading: str) -> Observing:
    """The paper's filter, under one reading of its observation noise."""
    # One prior_std gives both readings the same truth.
    return Observing(
        error_std=NOISE[reading], prior_std=NOISE["std"], every=CYCLE, members=100, inflation=1.1
    )


@dataclass(frozen=True)
class Sizes:
    """How much is computed. Times are in model units.

    Without ``leaderboard_forecasts``, the ranking of `RIVALS` is left out.
    """

    forecasts: int
    sweep_forecasts: int
    leaderboard_forecasts: int | None
    spinup: float
    lyapunov_time: float

    def __post_init__(self) -> None:
        checks.count("forecasts", self.forecasts, least=10)  # one for each bin of spread
        checks.count("sweep_forecasts", self.sweep_forecasts, least=2)
        if self.leaderboard_forecasts is not None:
            checks.count("leaderboard_forecasts", self.leaderboard_forecasts, least=2)
        for name in ("spinup", "lyapunov_time"):
            if checks.positive(name, getattr(self, name)) % INTERVAL:
                raise ValueError(f"{name} must be a multiple of {INTERVAL}.")

    @property
    def choosing(self) -> int:
        """The forecasts that choose each scheme's delta, before those that are scored."""
        return (self.leaderboard_forecasts or 0) // 2

    @property
    def samples(self) -> int:
        """The times at which Lyapunov vectors are compared with bred vectors."""
        return min(100, self.sweep_forecasts)


PRESETS = {
    "quick": Sizes(100, 30, None, spinup=5.0, lyapunov_time=20.0),
    "paper": Sizes(2500, 500, None, spinup=25.0, lyapunov_time=250.0),
}


def designs(sizes: Sizes, reading: str, seed: int) -> dict[str, TwinDesign]:
    """The twin experiments, by the name of the file that each gives."""
    state = MODEL.initial_state(rng=seed, spinup=250)

    def design(forecasts: int, piece: int, **changes: object) -> TwinDesign:
        settings = {
            "model": MODEL,
            "state": state,
            "observing": observing(reading),
            "schemes": as_schemes(PAPER_SCHEMES),
            "delta": [SMALL, LARGE],
            "lead": LEADS,
            "interval": INTERVAL,
            "spinup": sizes.spinup,
            "vectors": PAIRS,
            "variables": ["X"],
            "norm": None,
            "seed": seed,
        }
        piece = min(piece, -(-forecasts // 2))  # at least two, for two cores
        return TwinDesign(**settings | changes, forecasts=forecasts, piece=piece)  # type: ignore[arg-type]

    (other,) = set(NOISE) - {reading}
    scores = design(sizes.forecasts, 250, lead=(np.arange(11) * 0.25).tolist())
    twins = {"scores": scores, "sweep": design(sizes.sweep_forecasts, 125, delta=DELTAS)}
    if sizes.leaderboard_forecasts is not None:
        ranked = sizes.choosing + sizes.leaderboard_forecasts
        twins["leaderboard"] = design(ranked, 125, schemes=RIVALS, delta=RIVAL_DELTAS, lead=[1.5])
    # With the pieces of "scores", the other reading has the same truths and starts.
    shared = min(sizes.forecasts, sizes.sweep_forecasts)
    twins["other_noise"] = replace(scores, forecasts=shared, lead=LEADS, observing=observing(other))
    return twins

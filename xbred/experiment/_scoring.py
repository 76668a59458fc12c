"""The scores of single forecasts: those of every experiment, and further ones on request."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import xarray as xr

from .._common import checks
from .._grid.weights import Weights
from .._verification.continuous import crps, spread_error
from .._verification.ranks import rank_histogram
from .._verification.structure import energy_score, explained_error
from .._verification.variogram import variogram_score

Score: TypeAlias = Callable[..., xr.Dataset]
Scores: TypeAlias = str | Sequence[str] | Mapping[str, Score | str] | None

# Long names, and the power in which each score is averaged.
USUAL_SCORES = {
    "rmse": ("RMS error of the ensemble mean", 2),
    "spread": ("RMS spread", 2),
    "crps": ("CRPS", 1),
    "outliers": ("share of truths outside the ensemble", 1),
    "dimension": ("ensemble dimension", 1),
    "size": ("size of the initial perturbations", 1),
    "analysis_error": ("size of the analysis error", 1),
    "analysis_spread": ("root of the trace of the analysis covariance", 1),
}
_NAMED: dict[str, Score] = {
    score.__name__: score for score in (energy_score, variogram_score, explained_error)
}
# A further score cannot have these labels, since the result uses them.
_TAKEN = {
    *USUAL_SCORES,
    *("ratio", "rank_count", "model_runs", "diverged", "choosing", "rank", "bound", "trial"),
    *("scheme", "versus", "delta", "variable", "lead", "forecast", "init", "end"),
}


def _is_free(label: str) -> bool:
    """Whether the result has no variable of this name, nor makes one from another's."""
    derived = label.startswith(("each_", "tried_", "chosen_")) or label.endswith(
        ("_interval", "_difference")
    )
    return label.isidentifier() and label not in _TAKEN and not derived


def as_scores(scores: Scores) -> dict[str, Score | str] | None:
    """The further scores of a ``scores=`` argument, by their labels."""
    listed = [scores] if isinstance(scores, str) or callable(scores) else scores or []
    if not isinstance(listed, Mapping):
        listed = {getattr(score, "__name__", score): score for score in listed}
    result = {}
    for label, score in listed.items():
        if not callable(score):
            checks.choice("A further score that is no function", score, _NAMED)
        if not isinstance(label, str) or not _is_free(label):
            raise ValueError(f"{label!r} cannot label a score. Pass scores={{'mine': function}}.")
        # A name stays the same in a later version, where the source may not.
        result[label] = score.__name__ if score in _NAMED.values() else score  # type: ignore[union-attr]
    return result or None


@dataclass(frozen=True)
class Scoring:
    """Forecasts along ``init``, ``lead`` and ``member``, and what to score them against."""

    members: xr.Dataset
    truth: xr.Dataset
    variables: list[str]
    weights: Weights

    @property
    def _space(self) -> list[str]:
        """The dimensions that a score averages over: all but start, lead and member."""
        dims = {dim for name in self.variables for dim in self.members[name].dims}
        return [str(d) for d in self.members.dims if d in dims - {"init", "lead", "member"}]

    def _by_variable(self, scores: xr.Dataset) -> xr.DataArray:
        return scores[self.variables].reset_coords(drop=True).to_dataarray("variable")

    def _of(self, score: Score) -> xr.DataArray:
        """One score of every forecast, with the variables along ``variable``."""
        scores = score(self.members, self.truth, dim=self._space, weights=self.weights)
        return self._by_variable(scores)

    def skill(self) -> xr.Dataset:
        """Error, spread and CRPS."""
        pair = self._of(spread_error)
        error, spread = (pair.sel(statistic=name, drop=True) for name in ("error", "spread"))
        return xr.Dataset({"rmse": error, "spread": spread, "crps": self._of(crps)})

    def ranks(self) -> xr.Dataset:
        """The outliers of each forecast, and the rank histogram of all."""
        ranks = self._by_variable(rank_histogram(self.members, self.truth, dim=self._space))
        outliers = ranks.isel(rank=[0, -1]).sum("rank") / ranks.sum("rank")
        return xr.Dataset({"outliers": outliers, "rank_count": ranks.sum("init")})

    def further(self, scores: Mapping[str, Score | str]) -> dict[str, xr.DataArray]:
        """The scores of a ``scores=`` argument."""
        result = {}
        for label, score in scores.items():
            result[label] = self._of(_NAMED[score] if isinstance(score, str) else score)
            if set(result[label].dims) != {"variable", "init", "lead"}:
                raise ValueError(
                    f"The score {label!r} must give one number for each variable, 'init' and "
                    f"'lead', and has the dimensions {checks.listing(result[label].dims)}."
                )
        return result

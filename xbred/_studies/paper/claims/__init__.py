"""The paper's quantitative claims, each with the measurement that tests it."""

from . import dynamics, forecasts, reliability, vectors
from .verdicts import Claim, Results

_TOPICS = {
    "Model and filter": dynamics.model,
    "Bred vectors": vectors.vectors,
    "Skill": forecasts.skill,
    "Reliability": reliability.reliability,
    "Projections": dynamics.projections,
    "MVL diagrams": dynamics.logarithms,
}


def claims(results: Results) -> dict[str, list[Claim]]:
    """Every claim, by topic."""
    return {topic: list(function(results)) for topic, function in _TOPICS.items()}

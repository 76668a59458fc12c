"""Resume the run folders of older releases. `experiment._resuming` is the only caller.

Release 5b1149f kept no evidence, and called every right-hand side as it is. Release abce00a kept
evidence, but without its version, and compiled right-hand sides to code that rounds otherwise than
today's.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from ..models._from_rhs import is_traced, untraced
from ..models._protocol import Model

Evidence = Mapping[str, Any]

# The pieces of release 5b1149f lack these variables, so a comparison of pieces leaves them out.
LATER_VARIABLES = frozenset({"diverged"})


def model_as_begun(model: Model, evidence: Evidence, *, has_pieces: bool) -> Model:
    """The model as the folder's pieces ran it, which is untraced if release 5b1149f began them.

    Traced code rounds otherwise, and the truth of a chaotic model would be another.
    """
    began_untraced = evidence.get("untraced") if evidence else has_pieces
    return untraced(model) if began_untraced else model


def untraced_mark(evidence: Evidence) -> dict[str, bool]:
    """The entry by which new evidence remembers that release 5b1149f began a folder's pieces."""
    return {"untraced": not evidence or bool(evidence.get("untraced"))}


def was_rounded_otherwise(model: Model, evidence: Evidence) -> bool:
    """Whether release abce00a compiled this model, so that its pieces may not be repeatable."""
    return bool(evidence) and "xbred" not in evidence and is_traced(model)


def is_told_by_settings(design: Any) -> bool:
    """Whether ``settings.json`` says all about an experiment's ``Design``.

    That is so for a twin experiment without code of the user's and without labelled data. Its
    folder from either release then resumes at once, although the one has no fingerprint and the
    other has one that cannot be compared with today's.
    """
    if design.name != "twin" or design.truth_model or design.scores:
        return False
    schemes, observing = design.schemes.values(), design.observing
    norms = [norm for norm in (design.norm, *(scheme.norm for scheme in schemes)) if norm]
    values = [observing.error_std, observing.prior_std, *(observing.select or {}).values()]
    values += [value for norm in norms for value in (norm.weights, norm.scale, norm.region)]
    values += [item for value in values if isinstance(value, Mapping) for item in value.values()]
    return (
        hasattr(design.model, "initial_state")  # Of xbred's models, only the built-in ones have it.
        and type(design.model).__module__.startswith("xbred.")
        and observing.operator is None
        # Release abce00a gave other numbers for these two together.
        and not (observing.relaxation and observing.inflation == "adaptive")
        and all(isinstance(scheme.how, str) for scheme in schemes)
        and not any(isinstance(value, xr.DataArray) for value in values)
    )

"""The verb `etkf`."""

from .._grid.description import Description
from .._labels.arguments import Data, Labelled
from .._labels.metadata import finish
from .._labels.roles import Dims
from .._labels.trees import by_node
from .._state.partners import ByVariable
from .._state.seeds import Seed, streams_of
from .analysis import Analysis, picked
from .filter import FilterMaker
from .localization import GaspariCohn
from .observations import Operator, line_up, read_ensemble, read_observations


@by_node
def etkf(
    ensemble: Data,
    obs: Labelled,
    error_std: ByVariable,
    *,
    inflation: float = 1.0,
    operator: Operator | None = None,
    localization: GaspariCohn | None = None,
    rotate: bool = False,
    rng: Seed = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""One analysis of the ensemble transform Kalman filter, with the symmetric square root.

    With forecast anomalies :math:`A` and their observed counterparts :math:`Y`, both times
    :math:`\sqrt\rho` and with members as columns:

    .. math::
        T &= (I + Y^T R^{-1} Y / (N - 1))^{-1/2} \\
        \bar x_a &= \bar x_f + A T^2 Y^T R^{-1} (y - \bar y_f) / (N - 1), \qquad A_a = A T

    Parameters
    ----------
    ensemble : Dataset or DataArray
        The forecast, with at least two members.
    obs : Dataset or DataArray
        Some of the state's variables at some of its labels. NaN means not observed, and
        observations over land are skipped. With none left, the forecast is returned uninflated.
    error_std : float, mapping or Dataset
        Standard deviations of the independent observation errors, in the units of ``obs``.
    inflation : float
        :math:`\rho`, which multiplies the forecast covariance.
    operator : callable, optional
        Takes the ensemble as a Dataset and returns what its members predict for ``obs``.
    localization : GaspariCohn, optional
        Analyse each column with the observations near it: the LETKF.
    rotate : bool
        Mix the members at random afterwards, keeping mean and covariance.
    rng : int, Generator or LabelSeed, optional
        Seed of that rotation.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray
        The analysis ensemble.

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [-1.0, 0.0, 1.0])})
    >>> analysis = forecast.bred.etkf(xr.Dataset({"t": 2.0}), error_std=1.0)
    >>> round(float(analysis.t.mean()), 6), round(float(analysis.t.var(ddof=1)), 6)
    (1.0, 0.5)
    """
    labels = read_ensemble(ensemble, obs)
    found = Description.of(
        labels, dim=dim, member=labels.roles.require_members(member_dim, least=2)
    )
    layout, member, streams = found.layout, found.member, streams_of(rng if rotate else 0)
    observations = line_up(read_observations(obs, found, operator), layout, error_std)
    predicted, seen = None, None
    if operator is not None:
        predicted, seen = observations.predict(operator, found.data, member, layout.batch)
    columns = observations.columns(layout) if seen is None else None
    observations = observations.in_units_of(seen or layout)
    maker = FilterMaker.of(found.grid, observations, seen, inflation, localization)
    analysis = Analysis(maker, streams if rotate else None, by_operator=seen is not None)
    if columns is not None:
        predicted = picked(layout, found.fields, columns)
    assert predicted is not None
    result = analysis.of(found, predicted, observations)
    return finish(
        ensemble,
        layout.label(result),
        "etkf",
        error_std=error_std,
        inflation=inflation,
        localization=localization,
        operator=operator,
        rotate=rotate,
        rng=rng,
    )

"""The verb `etkf`."""

from dataclasses import replace

from .._grid.description import Description
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._observing.interpolation import Interpolate
from .._observing.sampling import predictions
from .._randomness.seeds import Seed, streams_of
from .._state.bounds import Bounds, clipped, limits_of
from .analysis import AnalysisStep, findings_of
from .filter import FilterMaker, Inflation, Settings
from .localization import GaspariCohn
from .observations import Errors, Operator, line_up, read_ensemble, read_observations
from .screening import FINDING, REJECTED, beside_state, counted, report, warn_if_unused


@by_node
def etkf(
    ensemble: Data,
    obs: Labelled,
    error_std: Errors,
    *,
    inflation: Inflation = 1.0,
    operator: Operator | None = None,
    localization: GaspariCohn | None = None,
    reject: float | None = None,
    relaxation: float | None = None,
    bounds: Bounds | None = None,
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
        Some of the state's variables at some of its labels, or a table with a row for each
        site, as ``DataFrame.to_xarray()`` gives it. NaN means not observed, and observations
        over land are skipped. With none left, the forecast is returned uninflated.
    error_std : float, str, mapping or Dataset
        Standard deviations of the independent observation errors, in the units of ``obs``.
        A string names a column.
    inflation : float or "adaptive"
        :math:`\rho`, which multiplies the forecast covariance. With ``"adaptive"``, each analysis
        finds its own from the innovations, as in the EnKF-N (Bocquet, Raanes and Hannart 2015).
    operator : Interpolate or callable, optional
        A function takes the ensemble and returns what its members predict for ``obs``.
    localization : GaspariCohn, optional
        Analyse each column with the observations near it: the LETKF.
    reject : float, optional
        Leave out an observation whose innovation exceeds this many times
        :math:`\sqrt{\sigma_f^2 + R}`. 3 is usual.
    relaxation : float, optional
        :math:`\alpha`: multiply the analysis anomalies by
        :math:`1 + \alpha (\sigma_f - \sigma_a) / \sigma_a` (Whitaker and Hamill 2012).
        Here :math:`\sigma_f` is the spread after inflation, be that fixed or adaptive.
    bounds : mapping, optional
        Limits such as ``{"q": (0, None)}``, to which the members are clipped last of all. The
        coordinates ``q_clipped_share`` and ``q_clipped_max`` report it for each member.
    rotate : bool
        Mix the members at random afterwards, keeping mean and covariance.
    rng : int, Generator or LabelSeed, optional
        Seed of that rotation.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray
        The analysis ensemble. With ``reject`` or `Interpolate`, a Dataset also has for each
        observed variable the coordinates ``<name>_status`` (0 missing, 1 used, 2 rejected,
        3 outside), ``<name>_innovation`` and ``<name>_expected_innovation``.

    See Also
    --------
    assimilate : Cycle it with a model.
    GaspariCohn : Localize it.
    Interpolate : Observe between the grid's points.

    References
    ----------
    Hunt, B. R., Kostelich, E. J. and Szunyogh, I. (2007). Efficient data assimilation for
    spatiotemporal chaos: a local ensemble transform Kalman filter. *Physica D* 230, 112-126.
    https://arxiv.org/abs/physics/0511236

    Bocquet, M., Raanes, P. N. and Hannart, A. (2015). Expanding the validity of the ensemble Kalman
    filter without the intrinsic need for inflation. *Nonlin. Processes Geophys.* 22, 645-662.

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [-1.0, 0.0, 1.0])})
    >>> analysis = forecast.bred.etkf(xr.Dataset({"t": 2.0}), error_std=1.0)
    >>> round(float(analysis.t.mean()), 6), round(float(analysis.t.var(ddof=1)), 6)
    (1.0, 0.5)
    """
    labels = read_ensemble(ensemble, obs)
    description = Description.of(
        labels, dim=dim, member=labels.roles.require_members(member_dim, least=2)
    )
    layout = description.layout
    member = description.member
    streams = streams_of(rng if rotate else 0)
    settings = Settings.of(inflation, localization, reject, relaxation)
    limits = limits_of(bounds, layout)
    observations = line_up(read_observations(obs, error_std, description, operator), layout)
    if stencil := observations.stencil(description.grid, operator):
        predicted, operator_layout = predictions(description, stencil), None
    else:
        assert callable(operator)
        predicted, operator_layout = observations.predict(
            operator, description.data, member, layout.batch
        )
    observations = observations.in_units_of(operator_layout or layout)
    maker = FilterMaker.of(description.grid, observations, operator_layout, settings)
    frame, counts = layout.frame, {}
    if reject is not None or isinstance(operator, Interpolate):
        findings = findings_of(predicted, observations, member, settings)
        status = findings.isel({FINDING: 0})
        # The filter skips NaN, so this leaves the rejected observations out.
        observations = replace(observations, values=observations.values.where(status != REJECTED))
        frame = frame.assign_coords(beside_state(report(findings, observations.layout), layout))
        # Counting would compute a lazy input, so only an eager one gets counts and warnings.
        if status.chunks is None:
            warn_if_unused(status.values)
            counts = counted(status.values)
    analysis = AnalysisStep(
        maker, streams if rotate else None, by_operator=operator_layout is not None
    )
    states = layout.label(analysis.of(description, predicted, observations), frame)
    return finish(
        ensemble,
        clipped(states, layout, limits),
        "etkf",
        error_std=error_std,
        inflation=inflation,
        localization=localization,
        operator=operator,
        reject=reject,
        relaxation=relaxation,
        bounds=bounds,
        rotate=rotate,
        rng=rng,
        **counts,
    )

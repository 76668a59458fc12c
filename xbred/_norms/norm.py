"""The public `Norm`: a recipe for the size of a vector, which knows no grid yet."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields
from typing import Literal

from .._common import checks
from .._common.messages import Argument
from .._grid.grid import Grid
from .._grid.regions import Region
from .._grid.weights import WEIGHT_NAMES, Weights, for_twins, weights_by_field, within_region
from .._metadata.attributes import as_attribute
from .._metadata.quantities import called, without_companions
from .._state.align import ByVariable, fixed_by_variable
from .._state.layout import Layout
from .energy import Energy
from .weighting import Weighting


@dataclass(frozen=True, eq=False, repr=False)
class Norm:
    r"""The size of a vector, and the inner product that goes with it.

    With weights :math:`w_i` and scales :math:`s_i`, summed over the region and without land:

    - ``"euclidean"``: :math:`\sqrt{\sum w_i (x_i / s_i)^2}`
    - ``"rms"``: :math:`\sqrt{\sum w_i (x_i / s_i)^2 / \sum w_i}`
    - ``"geometric"``: :math:`\exp(\sum w_i \ln|x_i / s_i| / \sum w_i)`. Exact zeros are left
      out of both sums. It has no inner product of its own, so angles use that of ``"rms"``.

    Parameters
    ----------
    kind : {"euclidean", "rms", "geometric"}
        The formula.
    weights : {"area", "layer", "volume"}, DataArray, mapping or Dataset, optional
        ``"area"`` is each cell's area, and ``"layer"`` each layer's share of the column.
        ``"volume"`` takes cell volumes, else the product of both, with one mean column for all
        staggered grids.
    scale : float, mapping or Dataset, optional
        A number or a map that divides each variable.
    region : boolean DataArray or Dataset, or mapping, optional
        Where the size is measured; rescaling still changes the whole state. A mapping gives
        inclusive limits, as in ``{"latitude": slice(20, 80)}``. Longitudes run eastwards from
        the first limit to the second, across the date line if need be. Each staggered variable
        is in or out at its own position.
    variables : str or sequence of str, optional
        Measure only these; rescaling still changes the whole state. The others need no weights,
        scale or region, and get no white noise. A name may be the one that another file of the
        model uses, such as WRF's ``U`` for ``U_2``.

    See Also
    --------
    norm : Measure vectors in it.
    rescale : Bring vectors to a size in it.

    Examples
    --------
    >>> vector = xr.Dataset({"u": ("x", [3.0, 4.0])})
    >>> float(vector.bred.norm(xbred.Norm(scale={"u": 2.0})))
    2.5
    >>> float(vector.assign(q=("x", [7.0, 9.0])).bred.norm(xbred.Norm(variables=["u"])))
    5.0
    """

    kind: Literal["euclidean", "rms", "geometric"] = "euclidean"
    weights: Weights = field(default=None, kw_only=True)
    scale: ByVariable | None = field(default=None, kw_only=True)
    region: Region = field(default=None, kw_only=True)
    variables: str | Sequence[str] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, ("euclidean", "rms", "geometric"))
        if isinstance(self.weights, str):
            checks.choice("weights", self.weights, WEIGHT_NAMES)
        if self.variables is not None:
            object.__setattr__(self, "variables", _as_names(self.variables))

    def __repr__(self) -> str:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        arguments = [
            f"{key}={as_attribute(value)}" for key, value in values.items() if value is not None
        ]
        return f"Norm({', '.join(arguments)})"

    @staticmethod
    def total_energy(
        *,
        moist: bool = False,
        region: Region = None,
        reference_temperature: float = 270.0,
        reference_pressure: float = 1e5,
    ) -> "Norm":
        r"""The root of the mean total energy per unit mass, in m/s.

        .. math::
            \|x\|^2 = \tfrac12 \overline{u^2 + v^2 + \frac{c_p}{T_r} T^2
                + \frac{L^2}{c_p T_r} q^2 + \frac{R T_r}{p_r^2} p_s^2}

        The bar is a mean weighted by mass, for each term on its own grid and without its land.
        Variables are found by CF standard name: ``eastward_wind`` or ``x_wind``,
        ``northward_wind`` or ``y_wind``, ``air_temperature``, ``surface_air_pressure`` (if
        present), and ``specific_humidity`` or ``humidity_mixing_ratio`` (if ``moist``). An
        ``air_potential_temperature`` counts as :math:`T = \theta\, (p / 1000\,hPa)^{R / c_p}`.
        Others count for nothing, but are rescaled with the rest.

        Parameters
        ----------
        moist : bool
            Include the humidity term.
        region : boolean DataArray or mapping, optional
            As for `Norm`.
        reference_temperature, reference_pressure : float
            :math:`T_r` in K and :math:`p_r` in Pa.

        Examples
        --------
        >>> names = {"u": "eastward_wind", "v": "northward_wind", "t": "air_temperature"}
        >>> vector = xr.Dataset(
        ...     {name: ("lat", [2.0 * (name != "t")], {"standard_name": standard})
        ...      for name, standard in names.items()},
        ...     {"lat": [45.0]},
        ... )
        >>> round(float(vector.bred.norm(xbred.Norm.total_energy())), 6)
        2.0
        """
        energy = Energy(
            bool(moist),
            checks.positive("reference_temperature", reference_temperature),
            checks.positive("reference_pressure", reference_pressure),
        )
        return _EnergyNorm(weights="volume", region=region, energy=energy)

    @property
    def _has_scales(self) -> bool:
        """Whether the variables are made comparable, so that mixed units need no warning."""
        return self.scale is not None

    def _measured(self, layout: Layout) -> Layout:
        """The layout of the variables that are measured."""
        if self.variables is None:
            names = without_companions(layout.attrs_by_name)
            return layout if names == layout.names else layout.only(names)
        names = [called(layout.attrs_by_name, name) for name in self.variables]
        layout.check_names(names, Argument("measure", text="The norm's variables="))
        return layout.only(names)

    def _weighting(self, grid: Grid) -> Weighting:
        """The weights and the scale of each field on a grid."""
        measured = self._measured(grid.layout)
        scales = 1.0 if self.scale is None else for_twins(grid.layout, self.scale)
        scale = fixed_by_variable(scales, measured, Argument("scale"))
        # A lazy result must not see what the user later changes in place.
        chosen_weights, region = deepcopy((self.weights, self.region))
        weights = {
            item.name: within_region(grid, item, factors, region)
            for item, factors in zip(
                measured.fields, weights_by_field(grid, chosen_weights, measured), strict=True
            )
        }
        return Weighting.of_some(grid.layout, self.kind, weights, scale)

    def _units(self, measured: str | None) -> str | None:
        """The units of a size, if it has any, given those that all variables share."""
        if self.kind == "euclidean" and self.weights is not None:
            return None  # They would include the root of the weights' units.
        return "1" if self.scale is not None else measured


@dataclass(frozen=True, eq=False, repr=False)
class _EnergyNorm(Norm):
    """The result of `Norm.total_energy`, whose weights and scales come from the physics."""

    energy: Energy = field(kw_only=True)

    @property
    def _has_scales(self) -> bool:
        return True

    def _weighting(self, grid: Grid) -> Weighting:
        return self.energy.weighting(grid, deepcopy(self.region))

    def _units(self, measured: str | None) -> str | None:
        return "m s-1"


def _as_names(variables: object) -> tuple[str, ...]:
    """The argument ``variables`` as a tuple, which later changes to a list cannot reach."""
    is_several = isinstance(variables, Iterable) and not isinstance(variables, str)
    names = list(variables) if is_several else [variables]  # type: ignore[call-overload]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"variables must be names of state variables, not {variables!r}.")
    if not names:
        raise ValueError("variables is empty. Name one at least, or leave it out to measure all.")
    # The order means nothing, so it must not make the settings of two runs differ.
    return tuple(sorted(set(map(str, names))))


def as_norm(norm: object) -> Norm:
    """The Norm of a ``norm=`` argument."""
    if norm is None:
        return Norm()
    if not isinstance(norm, Norm):
        example = repr(norm) if isinstance(norm, str) else "..."
        raise TypeError(f"norm must be xbred.Norm({example}), not {type(norm).__name__}.")
    return norm

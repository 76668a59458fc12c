"""The verb `standardize`."""

from collections.abc import Mapping

from .._labels.arguments import Data
from .._labels.labels import read
from .._labels.metadata import finish
from .periods import with_periods


def standardize(data: Data, *, periodic: Mapping[str, float] | None = None) -> Data:
    r"""Say in CF attributes what the data do not say themselves.

    Parameters
    ----------
    data : Dataset or DataArray
        States or vectors.
    periodic : mapping, optional
        ``{"x": length, "y": length}`` makes a plane wrap round: :math:`x \equiv x + L`.

    Returns
    -------
    Dataset or DataArray

    Examples
    --------
    >>> field = xr.DataArray(np.zeros(4), {"x": [0.0, 1, 2, 3]})
    >>> field.bred.standardize(periodic={"x": 4}).x.attrs
    {'modulo': 4.0}
    """
    result = with_periods(read(data).data, periodic or {})
    return finish(data, result, "standardize", periodic=periodic)

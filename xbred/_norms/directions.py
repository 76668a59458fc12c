"""Random directions of size one."""

from .._kernels.arrays import Array
from .._state.land import Sea
from .._state.streams import Streams
from .metric import FlatMetric


def random_directions(streams: Streams, numbers: Array, sea: Sea, metric: FlatMetric) -> Array:
    """Gaussian vectors of size one, each variable in proportion to the norm's scale."""
    vectors = sea.select(streams.normal(numbers, sea.layout)) * metric.amplitude
    return vectors / metric.size(vectors)[..., None]

"""The length that a classic NetCDF file (CDF-1, CDF-2 or CDF-5) must have.

The NetCDF library reads the missing end of such a file as zeros, without a word. SciPy's reader
would notice, but it knows no CDF-5 and trips over some names of attributes.
"""

import math
from collections.abc import Iterator
from typing import BinaryIO

# The size of a value, by the number that the format gives its type: byte is 1, char 2, and so on.
_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def _padded(size: int) -> int:
    """A size rounded up to the four bytes at which the format aligns everything."""
    return -(-size // 4) * 4


class _Header:
    """Reads the header of a classic file from front to back."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file, self._version = file, version

    def number(self, size: int | None = None) -> int:
        """The next integer. Unless ``size`` is given it is a count, which has 8 bytes in CDF-5."""
        size = size or (8 if self._version == 5 else 4)
        if len(content := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(content, "big")

    def entries(self) -> Iterator[int]:
        """Go through a list of named things, stopping after each name."""
        self.number(4)  # This tag says what kind of list follows.
        for index in range(self.number()):
            self._file.seek(_padded(self.number()), 1)
            yield index

    def skip_attributes(self) -> None:
        for _ in self.entries():
            size = _TYPE_BYTES[self.number(4)]
            self._file.seek(_padded(size * self.number()), 1)

    def variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Where a variable begins, its bytes (in one record), and whether it has records."""
        shape = [lengths[self.number()] for _ in range(self.number())]
        self.skip_attributes()
        size = _TYPE_BYTES[self.number(4)] * math.prod(length or 1 for length in shape)
        self.number()  # The stored size is skipped, since it overflows for large variables.
        return self.number(4 if self._version == 1 else 8), size, shape[:1] == [0]


def needed_length(file: BinaryIO) -> int:
    """The offset at which the last value ends; 0 for a file of another format."""
    magic = file.read(4)
    if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return 0
    header = _Header(file, magic[3])
    records = header.number()
    lengths = [header.number() for _ in header.entries()]
    header.skip_attributes()
    variables = [header.variable(lengths) for _ in header.entries()]
    sizes = [size for _, size, in_records in variables if in_records]
    # The format pads the variables in a record, unless there is only one.
    stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
    if records in (2**32 - 1, 2**64 - 1):  # A streamed file does not state its number of records.
        records = 0
    ends = [
        begin + size + (stride * (records - 1) if in_records else 0)
        for begin, size, in_records in variables
        if records or not in_records
    ]
    return max([file.tell(), *ends])

"""A column's header: its name without case and spaces, and what it has in brackets."""

import re
from dataclasses import dataclass

from .._metadata.units import spelling

_BRACKETS = re.compile(r"(.+?)\s*[(\[{]\s*(.*?)\s*[)\]}]", re.S)
_COMPASS = re.compile(r"(?:deg(?:rees?)?\.?|°)?[_ ]?(n|s|e|w)(?:orth|outh|ast|est)?", re.I)
_DIRECTIONS = {"n": "north", "s": "south", "e": "east", "w": "west"}
# pint would read these as coulombs, farads and kilotonnes, or not at all.
_SHORT_UNITS = {
    **dict.fromkeys(("c", "℃", "oc", "ºc"), "degC"),
    **dict.fromkeys(("f", "℉", "ºf"), "degF"),
    **dict.fromkeys(("kt", "kts", "kn"), "knot"),
    **dict.fromkeys(("°", "deg"), "degrees"),
    **{unit.lower(): unit for unit in ("hPa", "Pa", "kPa", "m", "km", "m/s")},
    "db": "dbar",
    "-": "1",
}


@dataclass(frozen=True)
class Header:
    """A header such as ``" Air Temp [°C]"``, as the ``name`` "Air Temp" and the ``note`` "°C"."""

    name: str
    note: str

    @classmethod
    def of(cls, text: object) -> "Header":
        """Split a header. A byte-order mark, quotes and a comment sign are no part of the name."""
        text = str(text).strip().strip("\ufeff\"'# ")
        bracketed = _BRACKETS.fullmatch(text)
        return cls(*bracketed.groups()) if bracketed else cls(text, "")

    @property
    def key(self) -> str:
        """The name in lower case, with underscores between its words."""
        return re.sub(r"[\s\-/]+", "_", self.name.lower())

    @property
    def units(self) -> str:
        """The note as a ``units`` attribute."""
        return _SHORT_UNITS.get(self.note.lower()) or spelling(self.note)

    @property
    def direction(self) -> str | None:
        """The direction in which a note such as "°W" counts degrees."""
        compass = _COMPASS.fullmatch(self.note)
        return _DIRECTIONS[compass[1].lower()] if compass else None

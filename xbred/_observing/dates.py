"""The times of a table's rows, from one column or from several.

A column is read as a whole, so that all its cells get one format.
"""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import listing
from .._kernels.arrays import Array
from .._metadata.units import in_seconds
from .._time.calendars import has_epoch
from .._time.instants import Instants
from .cells import distinct_texts, is_numeric, numbers_of
from .headers import Header

NamedColumn = tuple[str, xr.Variable]

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Both patterns give three numbers and the rest of the cell, which is the clock.
_SEPARATED = r"(\d{4}|\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d?)(?:[T_:, ]+(.*)|Z)?"
_COMPACT = r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)[T_ ]?(\d\d[\d:]*Z?)?(?:\.0)?"
# These leave no doubt about the order: a month's name with a year, and a month of ISO 8601.
_WORDED = rf"(?=.*(?:{_MONTHS})).*\d{{4}}.*|\d\d?[- ]?(?:{_MONTHS})[- ]?\d\d\b.*|\d{{4}}-\d\d"
_OFFSET = r"(?:Z|UTC?|GMT)? ?(?:([+-])(\d\d?):?(\d\d)?)?"
_CLOCK = re.compile(
    rf"(\d\d?)(?:[:h]?([0-5]\d)(?::?([0-6]\d(?:\.\d+)?))?)? ?(?:([ap])\.?m\.?)? ?{_OFFSET}", re.I
)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_SAMPLE = 200  # so many cells show what a column holds


def _sample(column: xr.Variable) -> list[Any]:
    """Cells that are not null, from all over a column."""
    cells = np.ravel(column.values)
    cells = cells[~pd.isnull(cells)]
    return list(cells[:: cells.size // _SAMPLE + 1])


def _mostly(pattern: str, column: xr.Variable) -> bool:
    """Whether at least half of the cells match, so that a few wrong ones do not hide a column."""
    texts, _ = distinct_texts(xr.Variable("cell", np.array(_sample(column), object)))
    return bool(texts.size and texts.str.fullmatch(pattern, case=False).mean() >= 0.5)


def _holds_date_objects(column: xr.Variable) -> bool:
    return column.dtype.kind == "O" and any(
        isinstance(cell, datetime.date | pd.Period) or hasattr(cell, "calendar")
        for cell in _sample(column)[:1]
    )


def date_evidence(column: xr.Variable, named_so: bool) -> str | None:
    """What shows that a column holds dates, if anything.

    Cells such as 20210310 or 1-2-10 may be station numbers, so they count only if it is
    ``named_so``.
    """
    if column.dtype.kind == "M" or _holds_date_objects(column):
        return "its type"
    if has_epoch(column.attrs):
        return f"units {column.attrs['units']!r}"
    if named_so and column.dtype.kind != "m" and _mostly(_COMPACT, column):
        return "dates as digits"
    if column.dtype.kind in "fiubm":
        return None
    with_year = "" if named_so else r"(?=.*\d{4}|\d+/)"
    worded = _WORDED if named_so else rf"\d\d?[- ](?:{_MONTHS})[a-z]*[- ]\d{{4}}.*"
    return "dates as text" if _mostly(f"{with_year}{_SEPARATED}|{worded}", column) else None


def holds_clock_times(column: xr.Variable) -> bool:
    """Whether the cells are times of day, such as 12:30."""
    return column.dtype.kind in "OSUT" and _mostly(r"\d\d?:\d\d.*", column)


def _has_offsets(column: xr.Variable) -> bool:
    """Whether the cells end in their own offset from UTC."""
    return column.dtype.kind in "OSUT" and _mostly(r".*:\d\d[.\d]* ?(Z|[+-]\d\d:?\d*)", column)


def _offset(sign: str | None, hours: str | None, minutes: str | None) -> int:
    """A zone's offset from UTC in seconds."""
    return (-1 if sign == "-" else 1) * (3600 * int(hours or 0) + 60 * int(minutes or 0))


def _seconds_of_day(name: str, text: str) -> float:
    """A time of day such as "12:30", "1230Z" or "1:30 pm +01:00", in seconds after 0 UTC."""
    clock = _CLOCK.fullmatch(text.strip())
    if not clock or int(clock[1]) > (12 if clock[4] else 24):
        raise ValueError(
            f"The column {name!r} has {text!r}, which is no time of day. Write it as 14:30, in UTC "
            "or with an offset such as +01:00."
        )
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    return (
        3600 * hour + 60 * int(clock[2] or 0) + float(clock[3] or 0) - _offset(*clock.groups()[4:])
    )


def _later(dates: Array, seconds: Any) -> Array:
    return dates + pd.to_timedelta(np.round(seconds, 6), "s").to_numpy().astype("m8[us]")


def _days(year: Array, month: Array, day: Array) -> Array:
    """Dates from their parts, with NaT where the calendar has no such day."""
    valid = (year >= 1000) & (year <= 9999) & np.isin(month, range(1, 13)) & (abs(day) < 32)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(int).astype("M8[M]")
    days = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(int)
    valid &= days.astype("M8[M]") == months
    return np.where(valid, days, np.datetime64("NaT", "D")).astype("M8[us]")


def _in_order(numbers: Array, order: str) -> Array:
    """The dates of (cell, 3) numbers in an order such as "dmy"."""
    year, month, day = (numbers[:, order.index(letter)] for letter in "ymd")
    # Years of two digits are 1969 to 2068, as in POSIX.
    return _days(year + np.select([year < 69, year < 100], [2000, 1900], 0), month, day)


def _stated_order(note: str) -> str | None:
    """The order that a note such as "dd/mm/yyyy hh:mm" states."""
    order = "".join(dict.fromkeys(re.findall("[dmy]", note.lower())))
    return order if order in _ORDERS and "yy" in note.lower() else None


def _in_one_order(name: str, texts: pd.Series, numbers: Array) -> Array:
    """The dates in the one order of day, month and year that fits all cells."""
    stated = _stated_order(Header.of(name).note)
    readings = {order: _in_order(numbers, order) for order in ([stated] if stated else _ORDERS)}
    fitting = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    if not fitting:
        order = min(readings, key=lambda order: np.isnat(readings[order]).sum())
        raise ValueError(
            f"The dates in the column {name!r} have no one format: read {_ORDERS[order]}, as most "
            f"can be, {texts[np.isnat(readings[order])].iloc[0]!r} is no date. Correct that cell."
        )
    first, *others = fitting.values()
    if (differs := np.any([days != first for days in others], axis=0)).any():
        raise ValueError(
            f"Day and month cannot be told apart in the column {name!r}: "
            f"{texts[differs].iloc[0]!r} may be {' or '.join(map(_ORDERS.__getitem__, fitting))}. "
            f"State the order in the header, as in '{Header.of(name).name} (dd/mm/yyyy)', or "
            "convert the column with pd.to_datetime(..., format=...)."
        )
    return first


def _from_text(name: str, texts: pd.Series) -> Array:
    """Distinct texts as dates in UTC."""
    if not texts.size:
        return np.empty(0, "M8[us]")
    # Most tables have ISO dates without an offset, which pandas reads far more quickly.
    if texts.str.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?").all():
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        if dates.notna().all():
            return dates.to_numpy().astype("M8[us]")
    patterns = (_COMPACT, _SEPARATED, _WORDED)
    fits = [texts.str.fullmatch(pattern, case=False).to_numpy(bool) for pattern in patterns]
    best = int(np.argmax([fit.sum() for fit in fits]))
    wrong = ~fits[best]
    if not wrong.any() and patterns[best] == _WORDED:
        dates = pd.to_datetime(texts, format="mixed", dayfirst=True, utc=True, errors="coerce")
        if not (wrong := dates.isna().to_numpy()).any():
            return dates.dt.tz_convert(None).to_numpy().astype("M8[us]")
    if wrong.any():
        like = f" like {texts[~wrong].iloc[0]!r}" if not wrong.all() else ""
        raise ValueError(
            f"The column {name!r} has {texts[wrong].iloc[0]!r}, which is no date{like}. Correct "
            "it, or convert the column with pd.to_datetime(..., format=...)."
        )
    parts = texts.str.extract(f"^{patterns[best]}$", flags=re.I)
    days = _in_one_order(name, texts, parts[[0, 1, 2]].to_numpy(float))
    clocks = parts[3].fillna("0")
    seconds = {clock: _seconds_of_day(name, clock) for clock in clocks.unique()}
    return _later(days, clocks.map(seconds).to_numpy(float))


def _whole(name: str, column: xr.Variable) -> Instants:
    """The times of a column that holds them whole: as dates, as text or as numbers."""
    dims = tuple(map(str, column.dims))
    if column.dtype.kind in "Mm" or _holds_date_objects(column):
        if column.dtype.kind == "O" and isinstance(_sample(column)[0], datetime.date):
            dates = pd.to_datetime(column.values, utc=True).tz_convert(None).to_numpy()
            return Instants(name, dims, dates, zoned=None)
        return Instants.of(name, column)
    if holds_clock_times(column):
        raise ValueError(
            f"The column {name!r} has times of day, and no column has their dates. Add a column "
            "'date'."
        )
    is_date = "units" not in column.attrs and date_evidence(column, named_so=True)
    if is_numeric(column) and not is_date and _sample(column):
        as_stored = isinstance(column.dtype, np.dtype)
        return Instants.of(name, column if as_stored else numbers_of(name, column))
    if not is_date and _mostly(r"-?\d+\.?\d*", column):
        return Instants.of(name, numbers_of(name, column))
    texts, codes = distinct_texts(column)
    dates = np.append(_from_text(name, texts), np.datetime64("NaT", "us"))[codes]
    return Instants(name, dims, dates, zoned=None)


def _clock(role: str, name: str, column: xr.Variable) -> Array:
    """A column of clock times, hours, minutes or seconds, in seconds."""
    if column.dtype.kind == "m":
        return column.values / np.timedelta64(1, "s")
    if not is_numeric(column) and (role == "clock" or holds_clock_times(column)):
        texts, codes = distinct_texts(column)
        return np.array([*(_seconds_of_day(name, text) for text in texts), np.nan])[codes]
    numbers = numbers_of(name, column).values
    header, largest = Header.of(name), np.nanmax(numbers, initial=0)
    stated = re.search("hh:?mm(:?ss)?", f"{header.key} {header.note.lower()}")
    unit = in_seconds(column.attrs.get("units")) or _SECONDS.get(role)
    if role == "hour" and largest >= 100:  # An hour of 1200 is a clock time.
        unit = None
    if unit and not stated:
        seconds, limit = numbers * unit, 86400 if role in ("clock", "hour") else 60 * unit
        wrong = (seconds < 0) | (seconds > limit)
    elif stated or not 0 < largest <= 24:
        has_seconds = stated[1] if stated else largest > 2400
        hours, rest = np.divmod(numbers * (1 if has_seconds else 100), 10000)
        minutes, rest = np.divmod(rest, 100)
        seconds = 3600 * hours + 60 * minutes + rest
        wrong = (seconds < 0) | (seconds > 86400) | (minutes > 59) | (rest > 60) | (numbers % 1 > 0)
    else:
        raise ValueError(
            f"The column {name!r} may hold hours, or clock times such as 0012. Call it 'hour' or "
            f"'{header.name} (hhmm)'."
        )
    if wrong.any():
        raise ValueError(
            f"The column {name!r} has {numbers[wrong][0]:g}, which is no {role} of a day. Correct "
            "it, or make it NaN."
        )
    return seconds


def _from_parts(columns: Mapping[str, NamedColumn]) -> Instants:
    """The dates of a year with a month and a day, or with a day of the year."""
    parts = {
        role: numbers_of(*columns[role]).values
        for role in ("year", "month", "day", "day of year")
        if role in columns
    }
    year = parts["year"]
    first = np.ones_like(year)
    day = parts.get("day", parts.get("day of year", first))
    if "day of year" in parts:
        dates = _later(_days(year, first, first), 86400 * (np.clip(day, 0, 367) - 1))
        dates[dates.astype("M8[Y]").astype(int) + 1970 != year] = np.datetime64("NaT", "us")
    else:
        dates = _later(_days(year, parts["month"], np.floor(day)), 86400 * (day % 1))
    names = [columns[role][0] for role in parts]
    if (wrong := np.isnat(dates) & ~np.isnan(sum(parts.values()))).any():
        cells = ", ".join(f"{part[wrong][0]:g}" for part in parts.values())
        raise ValueError(
            f"The columns {listing(names)} have {cells} in row {wrong.argmax()}, which is no date. "
            "Give years four digits, and mark gaps with NaN."
        )
    return Instants(", ".join(names), tuple(map(str, columns["year"][1].dims)), dates, zoned=None)


def _in_utc(name: str, dates: Array) -> Array:
    """Dates in UTC, if the header ``name`` gives them another zone."""
    header = Header.of(name)
    # Take the format out of a note such as "dd/mm/yyyy hh:mm UTC".
    zone = re.sub(r"(?<![a-z])[ymdhst]+z?(?![a-z])[-/:., ]*", "", header.note, flags=re.I).strip(
        ", "
    )
    zone = "local" if re.search(r"local|(^|_)l[sd]?t($|_)", header.key) and not zone else zone
    if offset := re.fullmatch(_OFFSET, zone, re.I):
        return dates - np.timedelta64(_offset(*offset.groups()), "s")
    if in_seconds(zone) or " since " in header.note or zone.lower().startswith("iso"):
        return dates
    try:
        return pd.DatetimeIndex(dates).tz_localize(zone).tz_convert(None).to_numpy()
    except Exception:  # The class depends on the library of zones that pandas uses.
        raise ValueError(
            f"The times in the column {name!r} cannot be brought from {zone!r} to UTC. Give the "
            "offset in the header, as in 'time (UTC+1)'."
        ) from None


def times_of(columns: Mapping[str, NamedColumn]) -> Instants:
    """The times that these columns, which lie along one dimension and go by role, tell together."""
    times = _whole(*columns["time"]) if "time" in columns else _from_parts(columns)
    clocks = {role: columns[role] for role in ("clock", *_SECONDS) if role in columns}
    dates = times.decoded
    if dates.dtype.kind != "M":
        if clocks and times.labels.dtype.kind != "O":
            raise ValueError(
                f"The column {times.name!r} holds no dates, so "
                f"{listing(name for name, _ in clocks.values())} cannot be added. Drop one of them."
            )
        return times
    known = dates[~np.isnat(dates)]
    # Beside dates that have their time of day, a column of hours only repeats it.
    if clocks and (known == known.astype("M8[D]")).all():
        dates = _later(dates, sum(_clock(role, *column) for role, column in clocks.items()))
    # An offset in the cells has been applied, whatever the header says.
    if not times.zoned and not any(_has_offsets(column) for _, column in columns.values()):
        names = [name for name, _ in (*clocks.values(), *columns.values())]
        dates = _in_utc(next((name for name in names if Header.of(name).note), names[0]), dates)
    if np.array_equal(dates, times.decoded, equal_nan=True):
        return times
    return Instants(times.name, times.dims, dates, zoned=None)

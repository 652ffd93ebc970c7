"""One date, in any of its usual spellings, and the clock on which zoned ones are read.

pandas and dateutil swap day and month when the order asked for does not fit, so a column can come
out in a mixture of orders. Here such a cell has no reading.
"""

import functools
import re
import zoneinfo
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from numpyro_simba.data.files.table import fold

ORDERS = ("dmy", "mdy", "ymd")

# Spelled out, because the calendar module's names change with the locale.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b(?: of\b)?")
_CLOCK = re.compile(
    r"[ t](\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?:([ap])\.?m\.?)? ?(z|utc|gmt|[+-][\d:]{2,5})?$"
)
_FIELD = re.compile(r"[0-9]+|[^\s0-9,./\-\u5e74\u6708\u65e5]+")
_OPEN_RANGE = re.compile(r"^(?:[-/]|\.\.)|(?:[-/]|\.\.)$")
# Python takes any mark before a time of day, so it would read 2022-06-20/22 as ten at night.
_ISO_RANGE = re.compile(r"\d{4}-\d\d-\d\d[^ Tt_]\d+")
_ISO_WEEK = re.compile(r"\d{4}-?W\d\d")
_HOUR, _TICK = pd.Timedelta(hours=1), pd.Timedelta(microseconds=1)
# More changes of offset than this in a year are no daylight saving.
_CHANGES_A_YEAR = 4


def to_date(cell: object, order: str) -> datetime | None:
    """The cell as a date, or None. `order` matters only where the spelling leaves it open."""
    if isinstance(cell, datetime):
        return cell
    if isinstance(cell, date):
        return datetime.combine(cell, time())
    if isinstance(cell, pd.Period):
        return cell.start_time
    if not isinstance(cell, str) or _ISO_RANGE.fullmatch(cell):
        return None
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    text = _ORDINAL.sub("", _WEEKDAY.sub("", fold(cell)))
    if _OPEN_RANGE.search(text):
        return None
    clock = _CLOCK.search(text)
    with suppress(ValueError, OverflowError):
        day = _calendar_day(_FIELD.findall(text[: clock.start()] if clock else text), order)
        return datetime.combine(day, _time_of_day(*clock.groups()) if clock else time())
    return None


def has_time_of_day(cell: object) -> bool | None:
    """Of a date. None for a typed one at midnight, which may stand for its whole day."""
    if isinstance(cell, datetime):
        return cell.tzinfo is not None or cell.time() != time() or None
    return isinstance(cell, str) and bool(re.search(r"\d:\d\d|\dT\d\d", cell))


def is_date(cell: object) -> bool:
    """Whether the cell is a date in some order."""
    return any(to_date(cell, order) for order in ORDERS)


def is_many_days(cell: object) -> bool:
    """Of a date: whether it is a whole week or month, which `to_date` reads as its first day."""
    if isinstance(cell, pd.Period):
        return cell.end_time.date() > cell.start_time.date()
    if not isinstance(cell, str) or ":" in cell or cell[:8].isdigit():
        return False
    return len(_FIELD.findall(fold(cell))) == 2 or bool(_ISO_WEEK.fullmatch(cell))


def full_year(two_digits: str) -> int:
    """The latest year that ends in them, up to next year."""
    latest = date.today().year + 1
    return latest - (latest - int(two_digits)) % 100


def _calendar_day(fields: list[str], order: str) -> date:
    long = [field.isdigit() and len(field) == 4 for field in fields]
    named = [field in MONTHS for field in fields]
    if len(fields) == 2 and any(long) and (any(named) or long[0]):  # A month alone.
        fields, order = [*(fields if long[0] else fields[::-1]), "1"], "ymd"
    elif len(fields) != 3:
        raise ValueError("not three fields")
    elif long[0]:
        order = "ymd"
    elif named[0]:
        order = "mdy"
    elif named[1] and (long[2] or order == "mdy"):
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if len(year) == 2:
        year = str(full_year(year))
    if len(year) != 4:
        raise ValueError("not a year")
    return date(int(year), MONTHS.get(month) or int(month), int(day))


def _time_of_day(hour: str, rest: str, half: str | None, zone: str | None) -> time:
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = "Z" if zone and zone.isalpha() else zone or ""
    return time.fromisoformat(f"{hours:02d}{rest}{offset}")


def clock_of(moments: Sequence[datetime]) -> tzinfo:
    """The zone in which they all read as they are written, or else UTC."""
    zones = list({str(moment.tzinfo): moment.tzinfo or UTC for moment in moments}.values())
    if len(zones) == 1:
        return zones[0]
    ordered = sorted(moments, key=datetime.timestamp)
    offsets = np.array([(moment.utcoffset() or timedelta()).total_seconds() for moment in ordered])
    changes = np.flatnonzero(np.diff(offsets))
    years = ordered[-1].year - ordered[0].year + 1
    if np.ptp(offsets) > _HOUR.total_seconds() or len(changes) > _CHANGES_A_YEAR * years:
        return UTC
    telling = [ordered[at] for at in {0, len(ordered) - 1, *changes, *(changes + 1)}]
    named = [zone for zone in zones if not isinstance(zone, timezone)]
    for zone in (*named, *zones, *_all_zones()):
        if all(x.astimezone(zone).utcoffset() == x.utcoffset() for x in telling):
            local = _utc(ordered).tz_convert(zone).tz_localize(None)
            if ((local - _utc(ordered).tz_localize(None)).total_seconds() == offsets).all():
                return zone
    return UTC


def without_changes(clock: tzinfo, moments: Sequence[datetime]) -> tzinfo:
    """The clock as it stood at the first moment. Short steps must all be equally long."""
    return timezone(
        min(moments, key=datetime.timestamp).astimezone(clock).utcoffset() or timedelta()
    )


def on_clock(moments: Sequence[datetime], clock: tzinfo) -> pd.DatetimeIndex:
    """Local times. The hour that repeats when clocks go back is held at its end, to keep order."""
    instants = _utc(moments)
    local, before = (x.tz_convert(clock).tz_localize(None) for x in (instants, instants - _HOUR))
    return local.where(local - before >= _HOUR, local.floor("h") + _HOUR - _TICK)


def _utc(moments: Sequence[datetime]) -> pd.DatetimeIndex:
    naive = [moment.astimezone(UTC).replace(tzinfo=None) for moment in moments]
    return pd.DatetimeIndex(np.array(naive, "datetime64[us]")).tz_localize(UTC)


@functools.cache
def _all_zones() -> list[tzinfo]:
    return [zoneinfo.ZoneInfo(name) for name in sorted(zoneinfo.available_timezones())]

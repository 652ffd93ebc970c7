"""A panel's one clock, on which every table's instants are read."""

import functools
import zoneinfo
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

_HOUR, _TICK = pd.Timedelta(hours=1), pd.Timedelta(microseconds=1)
# More changes of offset than this in a year are no daylight saving.
_CHANGES_A_YEAR = 4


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

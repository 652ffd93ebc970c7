"""Long tables, wide tables and line lists, all as one record for each time of an individual.

A wide table has a row for each individual and a column for each date or visit.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from numpyro_simba._reporting import warn
from numpyro_simba.data.files.table import (
    Name,
    Names,
    Part,
    Table,
    as_names,
    fold,
    header_key,
    listing,
    tidy,
)
from numpyro_simba.data.parsing.dates import MONTHS, is_date
from numpyro_simba.data.parsing.times import BASELINE, is_period, split_label
from numpyro_simba.data.parsing.values import is_number, state_index, to_number

Event: TypeAlias = str | Mapping[str, str | Mapping[str, float | str]]
Wide: TypeAlias = bool | Sequence[Hashable] | Mapping[Any, Any]
# The time of each visit, and the position of its column.
Visits: TypeAlias = list[tuple[Any, int]]
# The visits by the name of what was recorded, and the headers by their positions.
Found: TypeAlias = dict[str, Visits]
Headers: TypeAlias = dict[int, object]

_TIME_WORDS = re.compile(r"(?:study ?)?(?:day|week|wk|month|year|hour|visit|round|wave|time)")
_NAMED_VISIT = (
    r"baseline|screening|enroll?ment|followup\d*|endline|final"
    rf"|(?:{_TIME_WORDS.pattern}|{'|'.join(MONTHS)})\d.*|\d+(?:{'|'.join(MONTHS)})"
)
_BROKEN_DATE = re.compile(r"\d+[-/. ]+\w+[-/. ]+\d+.*")
_REMEDY = "List the columns of results as wide=[...], or give their times as wide={column: time}."


class TableForm:
    """Where a table keeps its times and results.

    Attributes:
        reports: In a line list, the state that is reported at the times in each column.
        channels: Those of test results.
        columns: Those that the header must have.
    """

    def __init__(
        self,
        time: Name,
        value: Names | None,
        wide: Wide,
        event: Event | None,
        states: tuple[str, ...],
    ) -> None:
        values = as_names("value", value, may_be_empty=True)
        # If `event` names the columns of times, `time` only names the axis.
        self._is_stacked = event is not None and not isinstance(event, str)
        if event is not None and (values or wide is not False):
            if not (self._is_stacked and values and wide is not False):
                raise ValueError(
                    f"event={event!r} reads a line list. Leave out event=, or value= and wide=. "
                    "For results beside the events, give all three: event={column: state}, "
                    "value=name and wide={column: time}."
                )
        elif event is None and not values:
            raise ValueError(
                f"value={value!r} names no column. Pass the column of results, or event= for a "
                "line list."
            )
        meanings: Any = {time: event} if isinstance(event, str) else event
        if event is not None and not (isinstance(meanings, Mapping) and meanings):
            raise ValueError(
                f"event={event!r} must be a state, or map each column of times to its state, as "
                "in event={'onset': 'I', 'removal': 'R'}."
            )
        self.reports: dict[Hashable, int] = {}
        self._dated_results: dict[Hashable, Mapping[str, float | str]] = {}
        for column, meaning in (meanings or {}).items():
            if isinstance(meaning, Mapping) and meaning:
                self._dated_results[column] = meaning
            else:
                self.reports[column] = int(state_index(meaning, states, "event"))
        self._time, self._values, self._wide = time, values, wide
        self._events = (*self.reports, *self._dated_results)
        dated = dict.fromkeys(name for each in self._dated_results.values() for name in each)
        self.channels = (*values, *(name for name in dated if name not in values))
        is_listed = isinstance(wide, Collection) and not isinstance(wide, str) and len(wide)
        if not (is_listed or isinstance(wide, bool)):
            raise ValueError(f"wide={wide!r} must be True, or name the visits. {_REMEDY}")
        self._named_visits = () if isinstance(wide, bool) else tuple(wide)
        is_long = wide is False and event is None
        self.columns = (time, *values) if is_long else (*self._events, *self._named_visits)

    def records(
        self, table: Table, ids: Sequence[Hashable], varying: Sequence[str]
    ) -> tuple[Table, set[int]]:
        """A long table, which repeats the rows for each event and visit, and the columns taken."""
        used, parts = table.locate_each((*ids, *self.columns)), list[Part]()
        if self._wide is False and not self._is_stacked:
            return table, used | {table.locate(name) for name in varying}
        for name in self._events:
            column, cells = table.column(name), {self._time: table.cells_at(table.locate(name))}
            for channel, result in self._dated_results.get(name, {}).items():
                cells[channel] = np.where(column.filled[column.codes], result, np.array(None))
            parts.append((name, cells))
        if self._wide is not False:
            taken = table.locate_each((*ids, *self._events))
            headers = {at: tidy(x) for at, x in enumerate(table.frame.columns) if at not in taken}
            found = self._find_visits(table, headers, varying)
            parts += _visit_parts(table, headers, found, str(self._time))
            used |= _columns_of(found)
        elif varying:
            raise ValueError(
                f"varying names {listing(varying)}, but a row of this line list has no one time. "
                "Put the dated records in individuals=."
            )
        return table.stacked(parts), used

    def _find_visits(self, table: Table, headers: Headers, varying: Sequence[str]) -> Found:
        wide, time, channels = self._wide, str(self._time), self._values
        chosen = {at: headers[at] for at in map(table.locate, self._named_visits)} or headers
        found = {name: _with_stem(chosen, name) for name in channels}
        if wide is True and (paired := _paired_with_dates(headers, time, channels, varying)):
            used = _columns_of(paired)
            rest = {at: header for at, header in headers.items() if at not in used}
            _check_the_rest(table, rest, range(0), channels)
            return paired
        if isinstance(wide, Mapping):
            given = [(when, table.locate(header)) for header, when in wide.items()]
            found = {
                name: [visit for visit in given if _channel(chosen[visit[1]], channels) == name]
                for name in channels
            }
        elif len(channels) == 1 and not found[channels[0]]:
            stemmed = {at for name in varying for _, at in _with_stem(headers, name)}
            rest = {at: header for at, header in chosen.items() if at not in stemmed}
            listed = [(_as_time(header) or header, at) for at, header in rest.items()]
            found[channels[0]] = _bare(table, rest, time) if wide is True else listed
        elif dated := _with_stem(headers, time):
            found[time] = dated
        found |= {name: _with_stem(headers, name) for name in varying}
        for name, visits in found.items():
            if not visits:
                raise ValueError(
                    f"{table.origin} has no columns for {name!r}, such as '{name}_1', among "
                    f"{listing(list(headers.values()), 30)}. {_REMEDY}"
                )
        used = _columns_of(found)
        unused = {at: header for at, header in chosen.items() if at not in used and header != ""}
        if wide is True:
            among = range(min(used), max(used)) if len(found) == 1 else range(0)
            _check_the_rest(table, unused, among, channels)
        elif unused:
            raise ValueError(
                f"wide names {listing(list(unused.values()))}, which is not one of "
                f"{listing(channels)} with a time. Rename the column, or pass "
                "wide={column: time}."
            )
        return _in_one_spelling(found)


def _columns_of(found: Found) -> set[int]:
    return {at for visits in found.values() for _, at in visits}


def _visit_parts(table: Table, headers: Headers, found: Found, time: str) -> Iterator[Part]:
    # A time that heads two columns is two visits, which must then agree.
    keyed = {name: dict(_keyed(visits)) for name, visits in found.items()}
    visits = {key: visit for each in reversed(keyed.values()) for key, visit in each.items()}
    for key, (when, at) in visits.items():
        cells = {name: table.cells_at(own[key][1]) for name, own in keyed.items() if key in own}
        cells |= {} if time in found else {time: when}
        yield headers[at] if len(found) == 1 else when, cells


def _keyed(visits: Visits) -> Iterator[tuple[Hashable, tuple[Any, int]]]:
    seen: Counter[str] = Counter()
    for when, at in visits:
        key = re.sub(r"(?<![\d.,])0+(?=\d)", "", fold(when))
        seen[key] += 1
        yield (key, seen[key]), (when, at)


def _paired_with_dates(
    headers: Headers, time: str, channels: Sequence[str], varying: Sequence[str]
) -> Found | None:
    """If each visit has a column for its own time, the two need only end alike, as in date_bl."""
    dated = _suffixes(headers, time)
    if len(dated) < 2:
        return None
    found = {time: dated}
    for name in (*channels, *varying):
        found[name] = [visit for visit in _suffixes(headers, name) if visit[0] in dict(dated)]
        paired = {at for _, at in found[name]}
        if not paired or any(at not in paired for _, at in _with_stem(headers, name)):
            return None
    ends = {suffix for name in (*channels, *varying) for suffix, _ in found[name]}
    return found | {time: [visit for visit in dated if visit[0] in ends]}


def _in_one_spelling(found: Found) -> Found:
    """Beside a column "Day 7", weight_7 is of the same visit."""
    families = {_family(when) for visits in found.values() for when, _ in visits}
    if len(found) == 1 or len(families) != 2 or "numbers" not in families:
        return found
    return {
        name: [((split_label(fold(when)) or ("", when))[1], at) for when, at in visits]
        for name, visits in found.items()
    }


def _channel(header: object, channels: Sequence[str]) -> str | None:
    """The only channel, or the one with the longest name that the header holds."""
    named = [name for name in channels if header_key(name) in header_key(header)]
    return channels[0] if len(channels) == 1 else max(named, key=len, default=None)


def _as_time(header: object) -> Any:
    """The header as a cell of a time column, or None."""
    if isinstance(header, str) and re.fullmatch(r"X\d+\.\d+\.\d+", header):  # As R writes it.
        header = header[1:]
    return str(header) if is_number(header) else header if _family(header) else None


def _family(header: object) -> str | None:
    if is_number(header):
        return "numbers"
    if is_period(fold(header)) or is_date(header):
        return "dates"
    parts = split_label(fold(header))
    return parts and parts[0]


def _suffixes(headers: Headers, stem: str) -> Visits:
    """What each header has beside the stem. That may be nothing."""
    name = r"[\s_.-]*".join(map(re.escape, re.split(r"[\s_.-]+", fold(tidy(stem)))))
    pattern = re.compile(rf"{name}(?:[\s_.:(-]+|(?=\d))(.+?)\)?|(.+?)[\s_.:-]+{name}|{name}")
    matches = {at: pattern.fullmatch(fold(header)) for at, header in headers.items()}
    return [(match[1] or match[2] or "", at) for at, match in matches.items() if match]


def _with_stem(headers: Headers, stem: str) -> Visits:
    """The columns such as pcr_1, "PCR day 7" or "2021-03-01 pcr", after any pcr or pcr_baseline."""
    suffixes = _suffixes(headers, stem)
    visits = [(when, at) for text, at in suffixes if (when := _as_time(text)) is not None]
    # pcr_date_1 and pcr_ct_1 are not visits of pcr, if there is a pcr_1.
    visits = [visit for visit in visits if _is_plain(_family(visit[0]) or "")] or visits
    families = {_family(when) for when, _ in visits}
    if len(families) != 1 or families == {"dates"}:
        return visits
    labels = [split_label(when) or ("", when) for when, _ in visits]
    numbers = [to_number(number, ".") for _, number in labels]
    firsts = [(0, at) for text, at in suffixes if BASELINE.fullmatch(text)]
    are_consecutive = max(np.diff([*sorted(numbers), 0])) <= 1
    if families == {"numbers"} and min(numbers) in (1, 2) and are_consecutive:
        # pcr, pcr_2 and pcr_3, or pcr, pcr.1 and pcr.2 as pandas renames them.
        is_renamed = all(re.search(r"\.\d+$", str(headers[at])) for _, at in visits)
        if min(numbers) == 2 or is_renamed:
            firsts += [(int(min(numbers)) - 1, at) for text, at in suffixes if not text]
    if len(firsts) != 1 or not firsts[0][0] < min(numbers):
        return visits
    return [(f"{labels[0][0]} {firsts[0][0]}".strip(), firsts[0][1]), *visits]


def _is_plain(family: str) -> bool:
    return family in ("numbers", "dates") or len(family) == 1 or bool(_TIME_WORDS.fullmatch(family))


def _bare(table: Table, headers: Headers, time: str) -> Visits:
    """The columns whose headers are times and nothing else."""
    families: dict[str, Visits] = defaultdict(list)
    for at, header in headers.items():
        if (when := _as_time(header)) is not None:
            families[_family(when) or ""].append((when, at))
    sure = [
        name
        for name in families
        if name in ("numbers", "dates", header_key(time)) or _TIME_WORDS.fullmatch(name)
    ]
    if sure:  # Times in several units are refused later, as in a long table.
        return [visit for name in sure for visit in families[name]]
    repeated = [visits for visits in families.values() if len(visits) > 1]
    if len(repeated) != 1:
        raise ValueError(
            f"{table.origin} has no one set of columns headed by times among "
            f"{listing(list(headers.values()), 30)}. {_REMEDY}"
        )
    return repeated[0]


def _check_the_rest(table: Table, headers: Headers, among: range, channels: Sequence[str]) -> None:
    """A column of results must not pass for a covariate."""
    if broken := [header for header in headers.values() if _BROKEN_DATE.fullmatch(fold(header))]:
        raise ValueError(
            f"{table.origin}: the header {listing(broken)} is not a date. Correct it. {_REMEDY}"
        )
    stems = "|".join(re.escape(header_key(name)) for name in channels)
    named = re.compile(rf"(?:{stems}).*|(?:{_NAMED_VISIT})(?:{stems})?")
    stemmed = {at for name in channels for _, at in _suffixes(headers, name)}
    doubtful = [
        header
        for at, header in headers.items()
        if at in among or at in stemmed or named.fullmatch(header_key(header))
    ]
    if doubtful:
        warn(f"{table.origin}: {listing(doubtful)} has no time, so it is a covariate. {_REMEDY}")

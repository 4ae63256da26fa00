"""What each column of a file means: by the settings, by the agency that wrote it, or by its usual name."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stream_detect.ingest.checks.date_patterns import are_scattered, are_weeks_of
from stream_detect.ingest.formats.grid import Grid, distinct
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import loosely
from stream_detect.ingest.layout.first_rows import Sample
from stream_detect.ingest.table import MISSING_MARKS, place_of, spelling
from stream_detect.model.ages import AGE_STRATUM
from stream_detect.model.errors import InputError, nearest, quote, warn
from stream_detect.model.settings.resolved import ResolvedSettings

REPORT_FIELDS = ("id", "condition", "region", "date", "report_date", "count", "source", "revision")
DATE_PARTS = ("year", "month", "day", "week")
FREE_TEXT = ("complaint", "diagnoses")
NAME_THE_DATES = "Name the column of dates with --column date=NAME, or of week numbers with --column week=NAME."

_NOT_DATA = {"", "unnamed0", "indexlevel0", "invalidrow", "invalidcause"}  # pandas' index; what --skip-invalid adds
_YMD = {"year": usual.YEAR, "month": usual.MONTH, "day": usual.DAY}
_DATES_OF_A_TABLE = 8  # with fewer, a case list may have one row a date by chance


@dataclass(frozen=True)
class Dialect:
    """How one agency's files differ from what their columns' names suggest."""

    name: str = ""
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)  # tried before the usual names
    totals: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by column
    date_order: str | None = None  # where the column does not settle it
    empty_is_zero: bool = False


EU_TOOL = Dialect("the EU Signal Detection Tool's line list", {"date": ["datereport"]})
SURVSTAT = Dialect("a SurvStat export", empty_is_zero=True)
SATSCAN = Dialect("a SaTScan case file", date_order="month_first")
RKI = Dialect(
    "an RKI table",
    {"region": ["regionid"], "date": ["meldedatum"]},
    {
        **dict.fromkeys(("regionid", "bundeslandid", "idbundesland"), ("00", "0")),
        **dict.fromkeys(("region", "bundesland"), ("Deutschland", "Bundesweit", "Bundesgebiet")),
        "altersgruppe": ("00+", "A00+"),
    },
)
ESSENCE = Dialect(
    "ESSENCE data details",
    {
        "id": ["cbiosenseid"],
        "date": ["date", "cvisitdatetime"],
        "complaint": ["chiefcomplaintorig", "chiefcomplaintparsed"],
        "diagnoses": ["dischargediagnosis"],
    },
    date_order="month_first",
)


@dataclass
class Layout:
    dialect: Dialect
    columns: dict[str, int] = field(default_factory=dict)  # by field or stratum, its place
    across: list[int] = field(default_factory=list)  # the columns of counts in a wide table
    across_field: str = "region"  # what their names are

    @property
    def date_place(self) -> int:
        return next(self.columns[name] for name in ("date", "week", "day") if name in self.columns)

    def described(self, grid: Grid) -> str:
        """The columns that are read, as `--column` would name them."""
        names = [name.strip() for name in grid.header.names]
        read = [each if spelling(names[at]) == each else f"{each}={names[at]}" for each, at in self.columns.items()]
        if self.across:
            first, last = (quote(names[self.across[end]]) for end in (0, -1))
            read.append(f"{len(self.across):,} columns by {self.across_field}, from {first} to {last}")
        return ", ".join(read)


def layout_of(grid: Grid, settings: ResolvedSettings) -> Layout:
    return _Choice(grid, settings).make()


def check_fields(columns: Iterable[str], settings: ResolvedSettings) -> None:
    fields = [*REPORT_FIELDS, *DATE_PARTS, "age", "age_unit", *FREE_TEXT, *settings.strata]
    for name in columns:
        if name not in fields:
            advice = nearest(name, fields)
            raise InputError(f"--column or input.columns: {quote(name)} is not a field, nor in series.strata; {advice}")


def _dialect(grid: Grid, names: set[str]) -> Dialect:
    if grid.header.place < 0:
        return SATSCAN
    if grid.header.across:
        return SURVSTAT
    if "cbiosenseid" in names:
        return ESSENCE
    if "date" in names:
        return Dialect()
    if "datereport" in names and names & {"caseid", "pathogen"}:
        return EU_TOOL
    german_count = any(name.startswith(("fallzahl", "faelle", "anzahlfall")) for name in names)
    return RKI if german_count and names & {"meldewoche", "meldedatum", "kalenderwoche", "datum"} else Dialect()


class _Choice:
    def __init__(self, grid: Grid, settings: ResolvedSettings) -> None:
        self._grid, self._settings, self._input_settings = grid, settings, settings.input
        self._names = [loosely(name) for name in grid.header.names]
        self._layout = Layout(_dialect(grid, set(self._names)))
        self._columns = self._layout.columns
        self._sample = Sample(grid, self._names, self._columns)
        self._refused = {name for name, column in self._input_settings.columns.items() if not column}
        codes = [name for name in grid.header.names if re.fullmatch("[A-Z]{2}", name.strip())]
        if len(codes) > max(2, len(self._names) / 2):  # ID is also Idaho and Indonesia
            self._refused.add("id")

    def make(self) -> Layout:
        self._take_mapped()
        self._take_by_own_name()
        self._take_dates()
        if self._grid.header.across:
            self._take_across(self._free(), self._dimension(self._grid.header.across))
            return self._layout
        for name in ("id", "condition", "source", "revision", *FREE_TEXT):
            self._take(name, usual.FIELDS.get(name, ()))
        self._take_strata()
        if self._input_settings.layout != "wide":
            self._take("count", () if self._layout.dialect is ESSENCE else usual.COUNT)
            self._refuse_repeated_count()
        if regions := self._wide_columns():
            self._take_across(regions, "region")
        else:
            self._take_region()
            self._warn_of_shared_names()
            self._take_doubtful_count()
        if "revision" in self._columns and "id" not in self._columns:
            raise InputError(f"{self._grid.name}: has a column 'revision' but no column 'id' to say what is revised")
        return self._layout

    def _take_mapped(self) -> None:
        check_fields(self._input_settings.columns, self._settings)
        for name, column in self._input_settings.columns.items():
            if not column:
                continue
            if (place := place_of(column, self._grid)) is None and loosely(column) in self._names:
                place = self._names.index(loosely(column))
            if place is not None:
                self._columns[name] = place
            elif place_of(name, self._grid) is not None:
                warn(f"{self._grid.name}: has no column {quote(column)}, so its column {name!r} is read")
            else:
                advice = nearest(column, [name.strip()[:40].lower() for name in self._grid.header.names[:50]])
                raise InputError(f"{self._grid.name}: has no column {quote(column)} to read as {name}; {advice}")

    def _take_by_own_name(self) -> None:
        for name in (*REPORT_FIELDS, *self._settings.strata):
            left = name in self._layout.dialect.columns or (name == "date" and self._columns.keys() & {"week", "day"})
            if not left and self._wants(name) and (place := place_of(name, self._grid)) in self._free():
                self._columns[name] = place

    def _take_dates(self) -> None:
        if not self._columns.keys() & {"week", "day"} - set(self._settings.strata):
            self._take("date", usual.DATE)
        reported = "report_date" in self._columns or self._find(usual.REPORT_DATE) is not None
        if "date" not in self._columns:
            if all(part in self._columns or self._find(names) is not None for part, names in _YMD.items()):
                for part, names in _YMD.items():
                    self._take(part, names)
            elif not reported or self._has_own_weeks():
                self._take("week", usual.WEEK)
            if "week" in self._columns:
                self._take("year", usual.YEAR)
                self._take_only_year()
        if not self._columns.keys() & {"date", "week", "day"}:
            if "report_date" in self._columns:
                self._columns["date"] = self._columns.pop("report_date")
            self._take("date", (*usual.REPORT_DATE, *usual.LAST_RESORT_DATE))
        if not self._columns.keys() & {"date", "week", "day"}:
            self._take_only_date()
        if not ({"date", "week"} & self._columns.keys() or _YMD.keys() <= self._columns.keys()):
            raise InputError(f"{self._grid.name}: has no column of dates. {NAME_THE_DATES}")
        if self._layout.dialect is not ESSENCE:
            self._take("report_date", usual.REPORT_DATE)

    def _has_own_weeks(self) -> bool:
        """Beside a report date. Weeks that only repeat it often come with the calendar's year, not their own."""
        week, reported = self._find(usual.WEEK), self._columns.get("report_date", self._find(usual.REPORT_DATE))
        if self._settings.calendar.period != "week" or self._find(usual.YEAR) is None:
            return False
        if week is None or reported is None or "count" in self._columns or set(self._names) & {*usual.COUNT}:
            return True
        return not are_weeks_of(self._sample.first(week), self._sample.first(reported), self._settings.calendar)

    def _take_only_year(self) -> None:
        """Else the year in the file's name would be given to the weeks of other years."""
        if not self._wants("year") or any(
            re.search(r"\d{4}", cell) for cell in self._sample.first(self._columns["week"])
        ):
            return
        worded = [place for place in self._free() if self._words(place) & {*usual.YEAR_WORDS, *usual.SEASON}]
        worded = [place for place in worded if self._words(place).isdisjoint(usual.NOT_THE_CASES_DATE)]
        places = [
            place for place in worded if any(re.match(r"(19|20)\d\d", cell) for cell in self._sample.first(place))
        ]
        names = ", ".join(quote(self._grid.header.names[place].strip()) for place in places[:10])
        if len(places) > 1:
            raise InputError(f"{self._grid.name}: has the years {names}. Choose one with --column year=NAME.")
        if places and not (self._sample.is_numeric(places[0]) and self._words(places[0]).isdisjoint(usual.SEASON)):
            raise InputError(f"{self._grid.name}: {names} does not say in which year a week is. Add a column 'year'.")
        if places:
            self._columns["year"] = places[0]

    def _refuse_repeated_count(self) -> None:
        """As under a header of two rows."""
        names = [spelling(name) for name in self._grid.header.names]
        if (place := self._columns.get("count")) is not None and names.count(names[place]) > 1:
            raise InputError(
                f"{self._grid.name}: has more than one column {quote(self._grid.header.names[place].strip())}. "
                "If each is a region's, head it with that region's name alone, and delete the other columns."
            )

    def _take_only_date(self) -> None:
        places = [place for place in self._free() if self._words(place) & {*usual.DATE_WORDS}]
        places = [place for place in places if self._words(place).isdisjoint(usual.NOT_THE_CASES_DATE)]
        if len(places) > 1:
            names = ", ".join(quote(self._grid.header.names[place].strip()) for place in places[:10])
            raise InputError(f"{self._grid.name}: has the dates {names}. Choose one with --column date=NAME.")
        if places and self._wants("date"):
            self._columns["date"] = places[0]

    def _take_strata(self) -> None:
        strata, columns = self._settings.strata, self._columns
        if AGE_STRATUM in strata and "age" not in strata:
            if AGE_STRATUM in columns and self._names[columns[AGE_STRATUM]] in usual.AGE:
                columns["age"] = columns.pop(AGE_STRATUM)
            elif AGE_STRATUM not in self._input_settings.columns:
                if not (self._input_settings.age_bands or self._layout.dialect is ESSENCE):
                    self._take(AGE_STRATUM, usual.STRATA[AGE_STRATUM])
                if self._input_settings.age_bands or AGE_STRATUM not in columns:
                    self._take("age", usual.AGE)
            if "age" in columns:
                columns.pop(AGE_STRATUM, None)
                self._refused.add(AGE_STRATUM)
        for name in strata:
            self._take(name, (loosely(name), *usual.STRATA.get(name, ())))
        if "age" in columns and not re.search("years|yrs", self._names[columns["age"]]):
            self._take("age_unit", usual.AGE_UNIT)

    def _take_region(self) -> None:
        """With a regions file, the column that holds most of its codes."""
        if self._wants("region") and self._settings.regions:
            free, listed = set(self._free()), self._settings.regions.keys()
            places = [self._names.index(name) for name in (*usual.REGION, *usual.POSTCODE) if name in self._names]
            codes = {place: len(listed & self._sample.cells(place)) for place in places if place in free}
            if any(codes.values()):
                self._columns["region"] = max(codes, key=codes.__getitem__)
        self._take("region", usual.REGION)

    def _warn_of_shared_names(self) -> None:
        """Many states have a Washington County."""
        if "region" not in self._columns or (state := self._find(usual.STATE)) is None:
            return
        states: dict[str, str] = {}
        for region, name in zip(self._sample.first(self._columns["region"]), self._sample.first(state), strict=True):
            known = all(cell not in MISSING_MARKS and loosely(cell) not in usual.UNKNOWNS for cell in (region, name))
            if known and loosely(states.setdefault(region, name)) != loosely(name):
                warn(
                    f"{self._grid.name}: region {quote(region)} is in both {quote(states[region])} and {quote(name)}, "
                    "and counts as one. If there is a column of codes, give --column region=NAME."
                )
                return

    def _take_doubtful_count(self) -> None:
        if not self._wants("count") or self._layout.dialect is ESSENCE:
            return
        others = {*usual.YEAR, *usual.MONTH, *usual.WEEK, *usual.DAY, *usual.AGE, *usual.REGION}
        free = [place for place in self._free() if self._names[place] not in others]
        numeric = [
            place for place in free if self._sample.is_numeric(place) and not self._sample.numbers_the_rows(place)
        ]
        people, aged = (not set(self._names).isdisjoint(names) for names in (usual.OF_A_PERSON, usual.AGE))
        maybe = [place for place in numeric if self._names[place] in usual.MAYBE_COUNT]
        worded = [place for place in numeric if self._words(place) & {*usual.COUNT_WORDS}]
        named = [place for place in worded if self._words(place) <= {*usual.BESIDE_A_COUNT}]
        named = named or [place for place in maybe if self._names[place] in usual.TALLY]
        if not named and not aged and all(at in maybe or self._names[at] in usual.NOT_A_REGION for at in numeric):
            named = maybe
        names = [name.strip() for name in self._grid.header.names]
        if "id" in self._columns:
            self._warn_of_unread_counts([place for place in named if self._sample.is_ever_above_one(place)][:1])
        elif not people and len(named) == 1:
            self._columns["count"] = named[0]
        elif not (people or aged) and numeric == self._free() and len(numeric) == 1 and self._are_counts(numeric[0]):
            self._columns["count"] = numeric[0]
            warn(f"{self._grid.name}: {quote(names[numeric[0]])} is read as counts. If it is not, give --column count=")
        elif people or aged:
            self._warn_of_unread_counts(named or worded or maybe or list(filter(self._may_count_people, numeric)))
        else:
            self._warn_of_unread_counts(
                named or worded or sorted(numeric, key=self._sample.is_ever_above_one, reverse=True)
            )

    def _warn_of_unread_counts(self, likely: Sequence[int]) -> None:
        if not likely:
            return
        name = self._grid.header.names[likely[0]].strip()
        wide = len(likely) > 1 and "region" not in self._columns
        warn(
            f"{self._grid.name}: each row counts as one case. If {quote(name)} holds counts, give "
            f"--column {quote(f'count={name}')}." + ' If each column is a region, set input.layout = "wide".' * wide
        )

    def _may_count_people(self, place: int) -> bool:
        """Beside an age, a name or a postcode, which a table may have too: by its name, or by the table's shape."""
        if self._names[place] in (*usual.OF_A_PERSON, *usual.NOT_A_REGION) or not self._sample.is_ever_above_one(place):
            return False
        keys = [at for at, name in enumerate(self._names) if name in (*usual.OF_A_PERSON, *usual.AGE)]
        dates = self._sample.first(self._layout.date_place)
        rows = list(zip(*(self._sample.first(at) for at in {*keys, *self._columns.values()}), strict=True))
        kinds = set(zip(*map(self._sample.first, keys), strict=True))
        recurring = len(set(dates)) > 2 and len(set(rows)) >= 0.8 * len(set(dates)) * len(kinds)
        return self._names[place] in usual.COUNTED or recurring

    def _are_counts(self, place: int) -> bool:
        """Whole numbers, in one row for each series and date."""

        def kinds(names: Iterable[str]) -> int:
            return len(set(zip(*(self._sample.first(self._columns[name]) for name in names), strict=True))) or 1

        when = self._columns.keys() & {"date", "report_date", *DATE_PARTS}
        cells, full = self._sample.first(place), kinds(when) * kinds(self._columns.keys() - when)
        whole = all(re.fullmatch(r"\d{1,6}(\.0)?", cell) for cell in set(cells) - MISSING_MARKS)
        regular = kinds(self._columns) == len(cells) >= 0.8 * full and kinds(when) >= _DATES_OF_A_TABLE
        return whole and regular and self._names[place] not in usual.NOT_A_REGION

    def _words(self, place: int) -> set[str]:
        return usual.words(self._grid.header.names[place])

    def _wide_columns(self) -> list[int]:
        """Numbers under names that mean nothing else, with about one row a date."""
        taken, told = self._columns.keys() & {"id", "count", "region"}, self._input_settings.layout
        if told == "wide" and taken:
            raise InputError(f'{self._grid.name}: has a column for {min(taken)}, but input.layout is "wide"')
        if taken or told == "long":
            return []
        others = {*usual.NOT_A_REGION, *usual.YEAR, *usual.MONTH, *usual.WEEK, *usual.DAY, *usual.DATE}
        free = [place for place in self._free() if self._names[place] not in others or self._is_listed(place)]
        free = [place for place in free if self._is_listed(place) or not self._leads_with_row_numbers(place)]
        if told == "wide":
            return free
        numeric = [place for place in free if self._sample.is_numeric(place, or_empty=True)]
        if any(map(self._is_listed, numeric)):
            return [place for place in free if place in numeric or self._is_listed(place)]
        if not set(self._names).isdisjoint((*usual.OF_A_PERSON, *usual.AGE, *usual.REGION)):
            return []
        named = [place for place in numeric if self._names[place] not in {*usual.MAYBE_COUNT, *usual.TOTALS}]
        keys = np.column_stack(
            [distinct(self._sample.first_rows.cells(place)).index for place in self._columns.values()]
        )
        one_a_date = len(np.unique(keys, axis=0)) >= 0.8 * len(keys)
        filled = any(map(self._sample.is_numeric, named))
        if len(named) < 2 or 2 * len(numeric) <= len(free) or not one_a_date or not filled:
            return []
        text = ", ".join(quote(self._grid.header.names[place]) for place in free if place not in numeric)
        scattered = "date" in self._columns and are_scattered(
            self._sample.first(self._columns["date"]), self._settings.calendar
        )
        if scattered and (text or not set(self._names).isdisjoint(usual.STRATA["sex"])):
            return []
        long = 'If each row is one case, set input.layout = "long".'
        if text:
            warn(f"{self._grid.name}: these columns hold text, so they were not read as regions: {text}. {long}")
        elif scattered and usual.TOTALS.isdisjoint(self._names):
            warn(f"{self._grid.name}: its columns are read as regions, but its dates are unevenly spaced. {long}")
        return numeric

    def _leads_with_row_numbers(self, place: int) -> bool:
        ahead = place < self._layout.date_place
        return ahead and (self._names[place] in usual.ROW_NUMBER or self._sample.numbers_the_rows(place))

    def _take_across(self, places: list[int], name: str) -> None:
        spelt = [spelling(self._grid.header.names[place]) for place in places]
        if len(set(spelt)) < len(spelt):
            raise InputError(f"{self._grid.name}: has more than one column {max(spelt, key=spelt.count)!r}")
        self._layout.across, self._layout.across_field = places, name

    def _dimension(self, title: str) -> str:
        """What SurvStat's columns are. Those of a dimension that is not a stratum here add up."""
        name = loosely(title)
        if name in usual.FIELDS["condition"] or name.startswith(("disease", "krankheit")):
            return "condition"
        if name in usual.YEAR or name.startswith(("year", "season", "saison")):
            raise InputError(f"{self._grid.name}: has {quote(title)} across. Export 'Year and week' down instead.")
        if name.startswith(("age", "alter")):
            return AGE_STRATUM
        return "sex" if name in usual.STRATA["sex"] else "region"

    def _take(self, name: str, usual_names: Sequence[str]) -> None:
        if self._wants(name):
            place = self._find([*self._layout.dialect.columns.get(name, ()), *usual_names], filled=name != "count")
            if place is not None:
                self._columns[name] = place

    def _find(self, names: Sequence[str], filled: bool = True) -> int | None:
        """The first of the names that the file has. A column with nothing in it comes last, if at all."""
        free = {self._names[place]: place for place in reversed(self._free())}
        places = [free[name] for name in names if name in free]
        usable = (place for place in places if not filled or self._sample.is_filled(place))
        known = {name for names in self._layout.dialect.columns.values() for name in names}
        return next(usable, next((place for place in places if self._names[place] in known), None))

    def _wants(self, name: str) -> bool:
        return name not in self._columns and name not in self._refused

    def _free(self) -> list[int]:
        taken = set(self._columns.values())
        return [place for place, name in enumerate(self._names) if name not in _NOT_DATA and place not in taken]

    def _is_listed(self, place: int) -> bool:
        return self._grid.header.names[place].strip() in self._settings.regions

"""The reports of several tables as one sequence, in the order in which every route takes them."""

import datetime as dt
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import union_categoricals

from stream_detect.feeds.report_rows import ReportRows, code_columns
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.report import MAX_COUNT, Report
from stream_detect.model.series import UNKNOWN, Account, SeriesKey
from stream_detect.model.setup import Setup
from stream_detect.monitor.ledger import ReportColumns, delay_advice

_CHUNK = 10_000


@dataclass(frozen=True)
class Publication:
    columns: ReportColumns
    ids: NDArray[np.object_]  # None for the rows of count tables
    strata: Sequence[str]

    def __len__(self) -> int:
        return len(self.ids)

    def messages(self) -> Iterator[list[tuple[bytes, bytes]]]:
        """The keys and values for Kafka, a few thousand at a time."""
        reports, encode = self.columns, msgspec.json.Encoder().encode
        days = np.union1d(reports.day, reports.report_day).tolist()
        dates = {day: dt.date.fromordinal(day).isoformat() for day in days}
        arrays = (self.ids, reports.account, reports.day, reports.report_day, reports.count, reports.revision)
        for begin in range(0, len(self), _CHUNK):
            chunk = []
            rows = zip(*(array[begin : begin + _CHUNK].tolist() for array in arrays), strict=True)
            for given_id, number, day, report_day, count, revision in rows:
                account = reports.accounts[number]
                series = account.series
                report = Report(
                    id=given_id or _table_id(account, dates[day], dates[report_day]),
                    condition=series.condition,
                    region=None if series.region == UNKNOWN else series.region,
                    date=dates[day],
                    report_date=None if report_day == day else dates[report_day],
                    count=int(count) if count == count else None,
                    strata=dict(zip(self.strata, series.strata, strict=True)) or None,
                    source=None if account.source == UNKNOWN else account.source,
                    revision=revision,
                )
                chunk.append((report.id.encode(), encode(report)))
            yield chunk


def _table_id(account: Account, date: str, report_date: str) -> str:
    return "table-" + hashlib.blake2b(msgspec.json.encode([account, date, report_date]), digest_size=12).hexdigest()


def publish_order(tables: Sequence[ReportRows], setup: Setup, now: dt.datetime) -> Publication:
    """Order by report date, then revision. A later count table replaces the rows that it shares with an earlier one."""
    names = code_columns(setup)
    sent_at = int(now.timestamp() * 1000)
    frames = [
        _sum_rows(table, names).assign(id=None, revision=sent_at + number)
        if table.kind == "count table"
        else table.frame
        for number, table in enumerate(tables)
    ]

    def joined(name: str) -> NDArray[Any]:
        return np.concatenate([frame[name].to_numpy() for frame in frames])

    codes = [union_categoricals([frame[name] for frame in frames], sort_categories=True) for name in names]
    account, first = _number_groups([code.codes for code in codes])
    accounts = [
        Account(SeriesKey(condition, region, tuple(strata)), source)
        for condition, region, *strata, source in zip(*(code[first].tolist() for code in codes), strict=True)
    ]
    ids, day, report_day, count, revision = map(joined, ("id", "day", "report_day", "count", "revision"))
    identity = pd.factorize(ids)[0].astype(np.int64)
    from_table = identity < 0
    by_content, _ = _number_groups([account[from_table], day[from_table], report_day[from_table]])
    identity[from_table] = identity.max() + 1 + by_content

    due = report_day
    if identity.max() + 1 < len(identity):
        # Ties are broken by content, so the order of a file's rows never matters.
        by_id = np.lexsort((count, account, day, report_day, revision, identity))
        _warn_of_conflicts(by_id, identity, revision, ids, [account, day, np.nan_to_num(count, nan=-1)])
        # A revision must not overtake the one it replaces, even when it moves the date back.
        due, lift = report_day.copy(), identity[by_id] << 24
        due[by_id] = np.maximum.accumulate(report_day[by_id] + lift) - lift
        order = by_id[np.lexsort((revision[by_id], due[by_id]))]
    else:
        order = np.lexsort((revision, due))

    columns = ReportColumns(
        accounts, account[order], identity[order], revision[order], day[order], report_day[order], count[order]
    )
    cases = np.nan_to_num(columns.count)
    delayed = (columns.pages(setup.calendar) > columns.periods(setup.calendar)) & _first_of_each(columns.identity)
    if advice := delay_advice(cases[delayed].sum(), cases.sum(), "cases"):
        warn(advice)
    return Publication(columns, ids[order], setup.strata)


def _first_of_each(identity: NDArray[np.int64]) -> NDArray[np.bool_]:
    return ~pd.Index(identity).duplicated()


def _number_groups(keys: Sequence[NDArray[Any]]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Number the distinct combinations of the keys, in sorted order. Also returns one row of each."""
    group = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        span = int(key.max(initial=0)) + 1
        if (int(group.max(initial=0)) + 1) * span >= 2**63:
            group = np.unique(group, return_inverse=True)[1]
        group = group * span + key
    group = np.unique(group, return_inverse=True)[1]
    example = np.empty(group.max(initial=-1) + 1, dtype=np.int64)
    example[group] = np.arange(len(group))
    return group, example


def _sum_rows(table: ReportRows, names: list[str]) -> pd.DataFrame:
    frame = table.frame
    keys = [
        *(frame[name].cat.codes.to_numpy() for name in names),
        frame["day"].to_numpy(),
        frame["report_day"].to_numpy(),
    ]
    group, example = _number_groups(keys)
    count = frame["count"].to_numpy()
    total = np.bincount(group, count)
    if (total > MAX_COUNT).any():
        raise InputError(f"{table.name}: rows of one series and date add up to more than the limit of {MAX_COUNT:,}")
    if spoilt := np.count_nonzero(np.isnan(total[group]) & (count > 0)):
        warn(
            f"{table.name}: {spoilt:,} rows share their series and date with a row whose count is missing, so "
            "their sum is missing. To keep them, add the column that tells them apart to series.strata."
        )
    return frame.iloc[example].assign(count=total)


def _warn_of_conflicts(
    by_id: NDArray[np.int64],
    identity: NDArray[np.int64],
    revision: NDArray[np.int64],
    ids: NDArray[np.object_],
    content: Sequence[NDArray[Any]],
) -> None:
    differing = (np.diff(identity[by_id]) == 0) & np.any([np.diff(array[by_id]) != 0 for array in content], axis=0)
    from_table = pd.isna(ids[by_id[1:]])
    if replaced := np.count_nonzero(differing & from_table):
        warn(
            f"{replaced:,} rows of a count table are replaced by a later file with the same series and dates. "
            "If the files should add up, give each a 'source' column."
        )
    if (clash := np.flatnonzero(differing & ~from_table & (np.diff(revision[by_id]) == 0))).size:
        warn(
            f"{clash.size:,} rows repeat the id and revision of another row with other values, such as id "
            f"{quote(ids[by_id[clash[0]]])}. Each id counts once; a correction needs a higher revision."
        )

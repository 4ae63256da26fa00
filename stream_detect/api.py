"""The functions `detect` and `replay`, for notebooks and scripts."""

import datetime as dt
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from stream_detect.config.settings_file import build_settings, load_settings
from stream_detect.ingest.parse.dates import read_date_argument
from stream_detect.ingest.reader import ReportReader, rows_from_frame
from stream_detect.ingest.report_chunks import build_ledger
from stream_detect.ingest.report_rows import ReportRows
from stream_detect.ingest.verdicts_file import read_verdicts_file
from stream_detect.model.assessment import Assessments
from stream_detect.model.errors import warn
from stream_detect.model.responses.verdicts import VerdictHistory
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.slow_imports import pd
from stream_detect.monitor.dataframe import assessment_frame
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.monitor.episodes.replayed_verdicts import ReplayedVerdicts
from stream_detect.monitor.replay import Replay
from stream_detect.notebook.messages import worded_for_python

if TYPE_CHECKING:
    from stream_detect.notebook.result import ReplayResult

Reports: TypeAlias = "pd.DataFrame | pd.Series[Any] | str | os.PathLike[str] | Iterable[str | os.PathLike[str]]"
Config: TypeAlias = Mapping[str, Any] | str | os.PathLike[str] | None


def detect(
    reports: Reports,
    config: Config = None,
    *,
    start: dt.date | str | None = None,
    end: dt.date | str | None = None,
    condition: str = "cases",
    verdicts: str | os.PathLike[str] | None = None,
) -> "pd.DataFrame":
    """Look for outbreaks in a table or in files, with no server.

    The reports are counted by condition, region and period. Each detector then assesses every series in every period,
    and knows only what had been reported by then. A worker on Kafka would have given the same results. The docstring
    of each method, and its page under docs/methods, names the paper that it follows.

    Args:
        reports: A case list or a table of counts. It is a DataFrame, or the paths of one or more files that the
            command `detect` reads. The usual names of columns are recognised, and `input.columns` in the settings
            names any others. A Series holds counts, with their dates as its index.
        config: The path of a settings file, or a dictionary of the same shape, in which a DataFrame may
            stand for the file of regions or of populations. By default, the detectors are `multiscale` and `cusum`,
            with `mem` for a disease that has a season, and `pooled` if there is a map.
        start: Monitoring, and so each CUSUM, starts in the period that holds this date.
        end: The last period that is assessed is the one that holds this date. By default it is the last with a report.
        condition: The condition of a DataFrame that has no column for it.
        verdicts: The path of a file that the command `export-verdicts` wrote. The excess of its confirmed outbreaks
            stays out of the baselines at the same closes as it did in the monitor.

    Returns:
        One row for each detector, series and period. Its `status` is `alarm`, `ok` or `not_assessed`. The region `*`
        is the total over all regions.

    Raises:
        InputError: A row or a setting is wrong. The message names it.

    Warns:
        InputWarning: The input is doubtful, or nothing could be assessed.

    >>> from stream_detect import datasets, detect
    >>> result = detect(datasets.salmonella_newport(), start="2011-W45", end="2011-W45")
    >>> result.query("status == 'alarm' and region == '*'")[["method", "period", "count"]].values.tolist()
    [['multiscale', '2011-W45', 41.0], ['cusum', '2011-W45', 41.0]]
    """
    with worded_for_python():
        settings = _settings(config)
        histories = [] if verdicts is None else read_verdicts_file(Path(verdicts), settings)
        prepared = _prepare(reports, settings, start, end, condition)
        assessments = assessment_frame(_with_verdicts(prepared, histories) if histories else prepared, settings)
        _warn_if_nothing_assessed(assessments)
    return assessments


def replay(
    reports: Reports,
    config: Config = None,
    *,
    start: dt.date | str | None = None,
    end: dt.date | str | None = None,
    condition: str = "cases",
) -> "ReplayResult":
    """Look for outbreaks as `detect` does, and also return the episodes and the clusters, with plots of them.

    The arguments are those of `detect`.

    Returns:
        A result with the DataFrames `assessments`, `alarms`, `episodes` and `clusters`. Its methods `plot` and
        `plot_map` return matplotlib axes, and `to_html` writes the bulletin.

    Raises:
        InputError: A row or a setting is wrong. The message names it.

    >>> from stream_detect import datasets, replay
    >>> result = replay(datasets.salmonella_newport(), start="2011-W45", end="2011-W45")
    >>> result.episodes[["condition", "opened", "kind"]].values.tolist()[0]
    ['salmonella_newport', '2011-W45', 'outbreak']
    """
    from stream_detect.notebook.result import ReplayResult

    with worded_for_python():
        result = ReplayResult(_prepare(reports, _settings(config), start, end, condition))
        _warn_if_nothing_assessed(result.assessments)
    return result


def _settings(config: Config) -> ResolvedSettings:
    if isinstance(config, Mapping):
        return build_settings(config, Path())
    return load_settings(None if config is None else Path(config))


def _prepare(
    reports: Reports, settings: ResolvedSettings, start: dt.date | str | None, end: dt.date | str | None, condition: str
) -> Replay:
    """Read the reports, and return a replay of them that has not yet run."""
    now = dt.datetime.now(dt.UTC)
    today = settings.calendar.date_of(now)
    if isinstance(reports, pd.Series) and pd.api.types.is_numeric_dtype(reports):
        unnamed = reports.index.names == [None]
        reports = (reports.rename_axis("date") if unnamed else reports).to_frame("count")
    if isinstance(reports, pd.DataFrame):
        tables = [rows_from_frame(reports, settings, today, condition)]
    else:
        paths = [reports] if isinstance(reports, str | os.PathLike) else reports
        tables = ReportReader(settings, today).read_files([Path(path) for path in paths])
    first = None if start is None else read_date_argument("start", start, settings.calendar)
    last = None if end is None else read_date_argument("end", end, settings.calendar)
    return replay_rows(tables, settings.monitoring_from(first), last, now)


def _warn_if_nothing_assessed(assessments: "pd.DataFrame") -> None:
    """Warn if no detector could run, because a result with no alarm would be taken to mean that all is well."""
    if assessments.empty:
        warn("nothing was assessed, because no detector had a series to assess")
    elif (assessments["status"] == "not_assessed").all():
        latest = assessments[assessments["date"] == assessments["date"].max()].dropna(subset="reason")
        reasons = [f"{name}: {rows['reason'].mode().iloc[0]}" for name, rows in latest.groupby("method", sort=False)]
        warn(f"nothing was assessed, so the lack of alarms means nothing. In the last period, {'; '.join(reasons)}")


def _with_verdicts(replay: Replay, histories: Sequence[VerdictHistory]) -> Iterator[Assessments]:
    """Yield the replay's assessments, and follow its episodes so that the verdicts can apply to them."""
    episodes = ReplayedEpisodes(replay.settings, ReplayedVerdicts(histories, replay))
    for period, blocks in replay.closes():
        episodes.add(blocks, period)
        yield from blocks


def replay_rows(
    tables: Sequence[ReportRows], settings: ResolvedSettings, through: dt.date | None, now: dt.datetime
) -> Replay:
    """Prepare a replay of reports that have been read. It ends on the day `through`, but never after today."""
    today = settings.calendar.date_of(now)
    if through is not None and through > today:
        warn(f"{through} is in the future, so monitoring ends today")
        through = today
    return Replay(build_ledger(tables, settings, now), settings, through)

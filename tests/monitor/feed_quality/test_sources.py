"""Sources that go quiet, and sources that send a backlog."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect import detect
from stream_detect.cli import main
from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.feed_quality.source_volume import SourceVolumes
from stream_detect.store.episodes import read_dropped_sources
from stream_detect.store.overview import read_overview
from tests.support.deployment import report
from tests.support.series import DATA, MONDAY
from tests.support.stepwise_worker import with_stepwise_worker

pytestmark = pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")

DETECTORS = [{"method": "farrington", "years": 2}, {"method": "cusum", "train_periods": 104}]
BY_REPORT = {"calendar": {"count_on": "report_date"}, "detector": DETECTORS}
DUMP = 122  # This is 2012-W19.


def events_of(volumes_by_source, period="week"):
    """Return (change, source, index of the period) for each event. A volume of NaN is no report at all."""
    table, volumes, first = pd.DataFrame(volumes_by_source), SourceVolumes(Calendar(period=period)), 104_000
    series_sources = [SeriesSource(SeriesKey("measles", "unknown"), str(source)) for source in table]
    found = []
    for index, row in enumerate(table.to_numpy(dtype=float)):
        entries = np.array(
            [(n, first + index, cases, 0) for n, cases in enumerate(row) if cases >= 0], dtype=LEDGER_ENTRY
        )
        found += [
            (event.change, event.source, index)
            for event in volumes.add(PeriodBucket(first + index, entries), series_sources)
        ]
    return found


def test_a_source_that_stops_is_announced_once_and_so_is_its_return():
    found = events_of({"lab7": [40] * 12 + [np.nan] * 3 + [160, 40, 40], "lab8": [30] * 18})
    assert found == [("dropped", "lab7", 12), ("recovered", "lab7", 15)]


def test_a_small_source_takes_longer_to_be_missed():
    assert events_of({"gp": [3] * 12 + [0] * 5}) == [("dropped", "gp", 15)]


def test_a_lasting_fall_becomes_the_new_level():
    found = events_of({"lab7": [400] * 12 + [100] * 20 + [0]})
    assert found == [("dropped", "lab7", 12), ("settled", "lab7", 20), ("dropped", "lab7", 32)]


def test_a_source_that_rests_at_weekends_drops_only_on_a_working_day():
    week = [50] * 5 + [0, 0]
    assert events_of({"lab7": week * 8 + [50, 50, 50, 0, 0, 0, 0, 50]}, "day") == [
        ("dropped", "lab7", 59),
        ("recovered", "lab7", 63),
    ]


def test_neither_a_new_source_nor_the_end_of_a_peak_is_a_drop():
    assert events_of({"new": [np.nan] * 12 + [90, 80, 0, 0], "peak": [20] * 11 + [200, 400, 20, 20, 20]}) == []


@pytest.mark.parametrize(("mean", "dispersion"), [(1, 1.5), (5, 1.01), (20, 3), (300, 10)])
def test_chance_seldom_makes_a_drop(mean, dispersion):
    counts = np.random.default_rng(5).negative_binomial(mean / (dispersion - 1), 1 / dispersion, (150, 100))
    assert sum(change == "dropped" for change, _, _ in events_of(counts)) <= 0.002 * counts.size


def test_the_ends_of_eight_influenza_seasons_are_no_drops():
    weekly = pd.read_csv(DATA / "influenza_districts.csv").groupby("date")["count"].sum()
    assert events_of({"all": weekly.to_numpy()}) == []


def feed(*, true_dates=True, held=10, usual_delay=0, extra=0, first_week=0):
    """Return reports in which lab7 holds back two weeks of `held` cases, and sends them with the third week's.

    `extra` cases are added to that third week itself.
    """
    rows = []
    for week in range(first_week, DUMP + 4):
        day = sent = MONDAY + dt.timedelta(weeks=week)
        rows.append(("lab8", day - dt.timedelta(weeks=usual_delay), day, 2 + week % 3))
        cases = 9 + week % 3 + extra * (week == DUMP)
        if held and DUMP - 2 <= week < DUMP:
            cases, sent = held, MONDAY + dt.timedelta(weeks=DUMP)
        rows.append(("lab7", (day if true_dates else sent) - dt.timedelta(weeks=usual_delay), sent, cases))
    table = pd.DataFrame(rows, columns=["source", "date", "report_date", "count"])
    return table.assign(id=range(len(table)), condition="measles").sort_values("report_date", kind="stable")


def alarms_of(table, settings):
    return detect(table, settings).query("status == 'alarm'")


def episodes_of(table, settings, folder):
    table.to_csv(folder / "cases.csv", index=False)
    lines = [f'[calendar]\ncount_on = "{settings.get("calendar", {}).get("count_on", "date")}"']
    for detector in settings["detector"]:
        lines += ["[[detector]]", *(f"{name} = {json.dumps(value)}" for name, value in detector.items())]
    (folder / "monitor.toml").write_text("\n".join(lines))
    arguments = ["detect", folder / "cases.csv", "--config", folder / "monitor.toml", "--episodes", folder / "out.csv"]
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    return pd.read_csv(folder / "out.csv", keep_default_na=False), result.stderr


def test_a_backlog_counts_on_its_own_dates_by_default():
    assert alarms_of(feed(), {"detector": DETECTORS}).empty


def test_counted_on_the_report_date_it_shows_the_share_and_the_delay_and_does_not_page(tmp_path):
    alarms = alarms_of(feed(), BY_REPORT)
    assert alarms["period"].tolist() == ["2012-W19"] * 2
    assert set(alarms["reason"]) == {
        "rests on a backlog: 89% of the count came from lab7, with a delay of up to 2 weeks"
    }
    episodes, log = episodes_of(feed(), BY_REPORT, tmp_path)
    assert episodes[["severity", "paged"]].to_numpy().tolist() == [["low", ""]]
    assert "89% of the count came from lab7" in episodes["grounds"][0]
    assert "data quality: source lab7 dropped from 2012-W17 on: 0 cases in 2012-W17, where 10 are usual" in log


def test_the_same_count_with_no_backlog_pages(tmp_path):
    episodes, log = episodes_of(feed(held=0, extra=20), BY_REPORT, tmp_path)
    assert episodes["paged"].tolist() == ["2012-W19"]
    assert "data quality" not in log


def test_a_backlog_that_bears_the_day_of_sending_is_known_by_the_gap_before_it():
    reasons = alarms_of(feed(true_dates=False), {"detector": DETECTORS})["reason"].tolist()
    expected = "rests on a backlog: 89% of the count came from lab7, after a delay of 2 weeks in which it sent little"
    assert reasons == [f"{expected} or nothing"] * 2


def test_a_long_gap_may_have_held_more_cases_than_usual():
    counts = np.random.default_rng(3).poisson(200, (200, DUMP + 1))
    counts[:, DUMP] = counts[:, DUMP - 6 :].sum(axis=1)
    counts[:, DUMP - 6 : DUMP] = 0
    rows = [(f"c{n}", f"lab{n}", MONDAY + dt.timedelta(weeks=week), y) for (n, week), y in np.ndenumerate(counts)]
    table = pd.DataFrame(rows, columns=["condition", "source", "date", "count"])
    result = detect(table, {"detector": [{"method": "multiscale"}]}, start="2012-W19")
    assert result["reason"].str.startswith("rests on a backlog").sum() >= 196, "2.5 deviations leave about one in 200"


def test_a_feed_that_is_always_slow_has_no_backlog():
    alarms = alarms_of(feed(held=0, usual_delay=3, extra=30), BY_REPORT)
    assert (len(alarms), alarms["reason"].notna().any()) == (2, False)


@pytest.mark.parametrize("options", [{"held": 40}, {"extra": 30}, {"extra": 30, "true_dates": False}])
def test_an_outbreak_that_comes_with_a_backlog_still_pages(options, tmp_path):
    assert episodes_of(feed(**options), BY_REPORT, tmp_path)[0]["paged"].tolist() == ["2012-W19"]


def test_a_chart_that_a_backlog_has_raised_says_so_when_it_tips_over():
    table = feed()
    table.loc[
        (table["report_date"] == MONDAY + dt.timedelta(weeks=DUMP + 1)) & (table["source"] == "lab7"), "count"
    ] = 18
    settings = BY_REPORT | {"detector": [DETECTORS[1] | {"threshold": 8}]}
    (alarm,) = alarms_of(table, settings).itertuples()
    assert (alarm.period, alarm.reason[:55]) == ("2012-W20", "follows a backlog in 2012-W19: 31 cases came from lab7,")


@pytest.mark.parametrize("true_dates", [True, False])
def test_the_stream_says_the_same_though_its_worker_is_replaced_at_every_close(valkey, true_dates):
    # Each new worker reads the whole history again, so the history is kept short.
    table = feed(true_dates=true_dates, first_week=DUMP - 58)
    settings = BY_REPORT | {"detector": [DETECTORS[0] | {"years": 1}, DETECTORS[1] | {"train_periods": 52}]}

    async def scenario(stepwise):
        await stepwise.count([report(**row) for row in table.to_dict("records")])
        dropped = []
        for week in range(DUMP - 3, DUMP + 4):
            stepwise.restart()
            await stepwise.close(str(MONDAY + dt.timedelta(weeks=week)))
            dropped.append([event.source for event in await read_dropped_sources(stepwise.database)])
        assert (await read_overview(stepwise.database)).meta_number("folded")
        return stepwise.published, dropped

    published, dropped = with_stepwise_worker(valkey.url, scenario, settings)
    assert [alarm["reason"][:18] for alarm in published["alarms"]] == ["rests on a backlog"] * 2
    assert [alarm["reason"] for alarm in published["alarms"]] == alarms_of(table, settings)["reason"].tolist()
    assert [(event["change"], event["source"], event["period"]) for event in published["data-quality"]] == [
        ("dropped", "lab7", "2012-W17"),
        ("recovered", "lab7", "2012-W19"),
    ]
    assert dropped == [[], ["lab7"], ["lab7"], [], [], [], []]
    assert not any(event["page"] for event in published["episodes"])


def test_loaded_history_raises_no_event(valkey):
    async def scenario(stepwise):
        reports = [report(**row) for row in feed(first_week=DUMP - 12).to_dict("records")]
        await stepwise.count(reports, headers=[("stream-detect-history", b"2012-06-04")])
        await stepwise.close("2012-05-28")
        return stepwise.published["data-quality"]

    assert with_stepwise_worker(valkey.url, scenario, BY_REPORT) == []

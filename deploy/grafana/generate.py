"""Defines the two Grafana dashboards. `make dashboards` writes them to dashboards/, where Grafana reads them.

They use the first dashboard schema. The SDK prefers the second, but Grafana 12 reads that only behind a feature flag.
"""

from collections.abc import Iterable
from pathlib import Path

from grafana_foundation_sdk.builders.dashboard import Dashboard, DashboardLink, DatasourceVariable, QueryVariable
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

from deploy.grafana.panels import PROMETHEUS, bar_chart, line_chart, number_panel, step_chart, table_panel

FOLDER = Path(__file__).with_name("dashboards")

_SELECTED = 'condition=~"$condition", region=~"$region"'


def counted_in_a_day(counter: str) -> str:
    """Return a query for how much each series of a counter has risen in the last day.

    A series that is new counts in full. `increase` would miss what it had counted before Prometheus first saw it, such
    as the alarms of a condition's very first period, or those of a worker that has just started.
    """
    return f"(max_over_time({counter}[1d]) unless last_over_time({counter}[6h] offset 1d)) or increase({counter}[1d])"


def outbreaks() -> Dashboard:
    """Return the dashboard for epidemiologists, which shows the open episodes and the series with the top scores."""

    def episodes(labels: str) -> str:
        return f"sum(max by (severity, status) (stream_detect_episodes{{{labels}}}))"

    def series(name: str) -> str:
        return f"max by (condition, region, strata, method) (stream_detect_series_{name}{{{_SELECTED}}})"

    def total(name: str, by: str) -> str:
        return f'max by ({by}) (stream_detect_series_{name}{{condition=~"$condition", region="*", strata=""}})'

    without_verdict = 'stream_detect_episodes{status!="closed"}'
    alarms = 'stream_detect_alarms_total{condition=~"$condition"}'
    early_alarms = 'stream_detect_early_alarms_total{status="provisional"}'
    top = f"topk(25, {series('score')})"
    excess = f'stream_detect_episode_excess_cases{{{_SELECTED}, status!="closed"}}'
    score = f'stream_detect_series_score{{{_SELECTED}, region!="*"}}'
    panels = [
        number_panel(
            "Severe, unacknowledged",
            "This counts the episodes of high or critical severity that nobody has acknowledged.",
            episodes('status="open", severity=~"high|critical"'),
            alert_from=1,
        ),
        number_panel(
            "Open episodes",
            "This counts the open episodes of any severity, acknowledged or not.",
            episodes('status!="closed"'),
        ),
        number_panel(
            "Alarms", "This counts the alarms of all detectors in the last closed period.", _series_with_status("alarm")
        ),
        number_panel(
            "Not assessed",
            "These assessments could not be made in the last closed period. They do not mean 'no outbreak'.",
            _series_with_status("not_assessed"),
            alert_from=1,
        ),
        number_panel(
            "Dropped sources",
            "These sources sent far fewer reports than usual. An outbreak among their cases would not show.",
            "max(stream_detect_dropped_sources)",
            alert_from=1,
        ),
        _last_close_panel(),
        table_panel(
            "Open episodes",
            "These are the most severe episodes. Each is listed under the region with its largest excess.",
            {"excess cases": f"max by (condition, region, severity, status, episode) ({excess})"},
        ),
        table_panel(
            "Top scores",
            "These are from the last closed period. A score is 0 at the expected count and 1 at the threshold.",
            {name: f"{series(name)} and {top}" for name in ("observed", "expected", "threshold")} | {"score": top},
        ),
        step_chart(
            "Observed against threshold",
            "This shows each condition's total, from the moment when its period closed.",
            {
                "{{condition}} observed": total("observed", "condition"),
                "{{condition}} {{method}} threshold": total("threshold", "condition, method"),
            },
        ),
        bar_chart(
            "Excess by condition",
            "This shows the cases above the expected number, in open episodes.",
            "{{condition}}",
            f"topk(10, sum by (condition) (max by (condition, episode) ({excess})))",
        ),
        bar_chart(
            "Highest score by region",
            "This covers only the series with the top scores in the last closed period.",
            "{{region}}",
            f"topk(10, max by (region) ({score}))",
        ),
        step_chart(
            "Open episodes by severity",
            "This covers all conditions.",
            {"{{severity}}": f"sum by (severity) (max by (severity, status) ({without_verdict}))"},
        ),
        line_chart(
            "Alarms and pages a day",
            "Alarms are shown for the selected conditions. Early alarms and pages are shown for all.",
            {
                "{{condition}}": f"sum by (condition) ({counted_in_a_day(alarms)})",
                "early alarms": f"sum({counted_in_a_day(early_alarms)})",
                "pages": f"sum({counted_in_a_day('stream_detect_pages_total')})",
            },
        ),
    ]
    board = _dashboard("Outbreaks", "now-90d", panels)
    return board.with_variable(_label_filter("condition")).with_variable(_label_filter("region"))


def pipeline() -> Dashboard:
    """Return the dashboard for operators, which shows whether reports are counted, assessed and forwarded."""

    def rate(name: str, by: str) -> str:
        return f"sum by ({by}) (rate(stream_detect_{name}[$__rate_interval]))"

    def increase(name: str, by: str) -> str:
        return f"sum by ({by}) (increase(stream_detect_{name}[1h]))"

    def close_time(quantile: float) -> str:
        buckets = "sum by (le) (increase(stream_detect_close_duration_seconds_bucket[8d]))"
        return f"histogram_quantile({quantile}, {buckets})"

    watermark = "max(stream_detect_watermark_timestamp_seconds > 0)"
    waiting = "max by (route) (stream_detect_oldest_delivery_age_seconds)"
    panels = [
        number_panel("Workers", "This counts the workers that Prometheus can reach.", 'sum(up{job="stream-detect"})'),
        number_panel(
            "Lag", "These reports wait on Kafka to be counted.", "sum(stream_detect_consumer_lag)", unit="short"
        ),
        number_panel(
            "Watermark", "Every partition has reached this day.", f"1000 * {watermark}", unit="time:YYYY-MM-DD"
        ),
        _last_close_panel(),
        number_panel(
            "Outbox",
            "These messages wait in Redis until Kafka accepts them.",
            "max(stream_detect_outbox_depth)",
            alert_from=1,
        ),
        number_panel(
            "Oldest undelivered",
            "The oldest message to a person has waited this long.",
            f"max({waiting})",
            "s",
            alert_from=900,
        ),
        line_chart(
            "Throughput",
            "This shows reports a second. Late reports are also among the counted ones.",
            {
                "{{outcome}}": rate("reports_total", "outcome"),
                "late": "sum(rate(stream_detect_late_reports_total[$__rate_interval]))",
            },
        ),
        line_chart(
            "Lag by partition",
            "If one partition lags, no period can close.",
            {"{{partition}}": "max by (partition) (stream_detect_consumer_lag)"},
        ),
        line_chart(
            "Age of the watermark and of the last close",
            "The watermark moves a day at a time.",
            {
                "watermark": f"time() - {watermark}",
                "end of the last closed period": "time() - max(stream_detect_period_seconds)"
                " - max(stream_detect_last_closed_period_timestamp_seconds > 0)",
            },
            unit="s",
            span=8,
        ),
        line_chart(
            "Rejections an hour",
            "The command `stream-detect rejected` lists the rejected reports.",
            {"{{reason}}": increase("rejected_reports_total", "reason")},
            span=8,
        ),
        line_chart(
            "Close time",
            "This is the time to close one period for one shard, over the last eight days.",
            {"median": close_time(0.5), "99th percentile": close_time(0.99)},
            unit="s",
            span=8,
        ),
        line_chart(
            "Deliveries an hour",
            "This counts the attempts to send a message, by route and outcome.",
            {"{{route}} {{outcome}}": increase("deliveries_total", "route, outcome")},
            span=8,
        ),
        line_chart(
            "Oldest undelivered message",
            "This shows how long each route's oldest message has waited.",
            {"{{route}}": waiting},
            unit="s",
            span=8,
        ),
        line_chart(
            "Series at the last close",
            "This counts the series by detector and status.",
            {"{{method}} {{status}}": "max by (method, status) (stream_detect_series)"},
            span=8,
        ),
        table_panel(
            "Dropped sources",
            "These sources sent far fewer reports than usual in the last closed period.",
            {"cases short": "max by (source) (stream_detect_source_shortfall_cases)"},
        ),
        table_panel(
            "Services",
            "The value is 1 while the process can use the service.",
            {"up": "min by (job, instance, service) (stream_detect_service_up)"},
        ),
    ]
    return _dashboard("Pipeline", "now-24h", panels)


def _last_close_panel() -> Builder[model.Panel]:
    return number_panel(
        "Last closed period",
        "This is the first day of the last period that has been assessed.",
        "1000 * max(stream_detect_last_closed_period_timestamp_seconds > 0)",
        unit="time:YYYY-MM-DD",
    )


def _series_with_status(status: str) -> str:
    return f'sum(max by (method) (stream_detect_series{{status="{status}"}}))'


def _label_filter(label: str) -> QueryVariable:
    """Return a drop-down list of the label's values."""
    # The episodes' metric is included, because one may be open in a region that had no top score at the last close.
    metrics = '{__name__=~"stream_detect_series_observed|stream_detect_episode_excess_cases"}'
    return (
        QueryVariable(label)
        .label(label.capitalize())
        .datasource(PROMETHEUS)
        .query(f"label_values({metrics}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .current(model.VariableOption(selected=True, text="All", value="$__all"))
    )


def _dashboard(title: str, since: str, panels: Iterable[Builder[model.Panel]]) -> Dashboard:
    others = DashboardLink("Stream Detect").type(model.DashboardLinkType.DASHBOARDS).tags(["stream-detect"])
    others.build().placement = None  # The default would hide the link in a menu.
    board = Dashboard(title).uid(f"stream-detect-{title.lower()}").tags(["stream-detect"]).link(others)
    board.with_variable(DatasourceVariable("datasource").label("Data source").type("prometheus"))
    for number, panel in enumerate(panels, 1):
        panel.build().id_val = number
        board.with_panel(panel)
    # In UTC, a period's first day would show as the day before wherever the monitor's zone is east of it.
    return (
        board.readonly()
        .timezone("browser")
        .refresh("1m")
        .time(since, "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
    )


def files() -> dict[Path, str]:
    """Return the JSON text of each dashboard, by the path of its file."""
    encoder = JSONEncoder(sort_keys=True, indent=1)
    return {FOLDER / f"{make.__name__}.json": encoder.encode(make().build()) + "\n" for make in (outbreaks, pipeline)}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)

"""The two dashboards. `make dashboards` writes them to dashboards/, from where Grafana loads them.

The SDK prefers its second dashboard schema, which Grafana 12 reads only behind a feature flag.
"""

from collections.abc import Iterable
from pathlib import Path

from grafana_foundation_sdk.builders.dashboard import Dashboard, DashboardLink, DatasourceVariable, QueryVariable
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

from deploy.grafana.panels import PROMETHEUS, bars, chart, figure, listing, steps

FOLDER = Path(__file__).with_name("dashboards")

_CHOSEN = 'condition=~"$condition", region=~"$region"'


def outbreaks() -> Dashboard:
    def episodes(labels: str) -> str:
        return f"sum(max by (severity, status) (stream_detect_episodes{{{labels}}}))"

    def series(name: str) -> str:
        return f"max by (condition, region, strata, method) (stream_detect_series_{name}{{{_CHOSEN}}})"

    def total(name: str, by: str) -> str:
        return f'max by ({by}) (stream_detect_series_{name}{{condition=~"$condition", region="*", strata=""}})'

    unclosed = 'stream_detect_episodes{status!="closed"}'
    alarms = 'stream_detect_alarms_total{condition=~"$condition"}'
    top = f"topk(25, {series('score')})"
    excess = f'stream_detect_episode_excess_cases{{{_CHOSEN}, status!="closed"}}'
    score = f'stream_detect_series_score{{{_CHOSEN}, region!="*"}}'
    panels = [
        figure(
            "Grave and unseen",
            "Episodes of high or critical severity that nobody has acknowledged.",
            episodes('status="open", severity=~"high|critical"'),
            alert_from=1,
        ),
        figure("Open episodes", "Of any severity, acknowledged or not.", episodes('status!="closed"')),
        figure("Alarms", "At the last close, over all detectors.", _series_that_are("alarm")),
        figure(
            "Not assessed",
            "Assessments that could not run at the last close. They say nothing about an outbreak.",
            _series_that_are("not_assessed"),
            alert_from=1,
        ),
        figure(
            "Dropped sources",
            "Sources that sent far less than usual. An outbreak among their cases would not show.",
            "max(stream_detect_dropped_sources)",
            alert_from=1,
        ),
        _last_close(),
        listing(
            "Open episodes",
            "The gravest, each under the region with its largest excess.",
            {"excess cases": f"max by (condition, region, severity, status, episode) ({excess})"},
        ),
        listing(
            "Top scores",
            "At the last close. A score is the excess as a share of the distance from expected to threshold.",
            {name: f"{series(name)} and {top}" for name in ("observed", "expected", "threshold")} | {"score": top},
        ),
        steps(
            "Observed against threshold",
            "Each condition's total, drawn from the moment its period closed.",
            {
                "{{condition}} observed": total("observed", "condition"),
                "{{condition}} {{method}} threshold": total("threshold", "condition, method"),
            },
        ),
        bars(
            "Excess by condition",
            "Cases above the expected, in open episodes.",
            "{{condition}}",
            f"topk(10, sum by (condition) (max by (condition, episode) ({excess})))",
        ),
        bars(
            "Highest score by region",
            "Among the series that ranked at the last close.",
            "{{region}}",
            f"topk(10, max by (region) ({score}))",
        ),
        steps(
            "Open episodes by severity",
            "Over all conditions.",
            {"{{severity}}": f"sum by (severity) (max by (severity, status) ({unclosed}))"},
        ),
        chart(
            "Alarms and pages a day",
            "Alarms of the chosen conditions; early alarms and pages of all.",
            {
                "{{condition}}": f"sum by (condition) (increase({alarms}[1d]))",
                "early alarms": 'sum(increase(stream_detect_early_alarms_total{status="provisional"}[1d]))',
                "pages": "sum(increase(stream_detect_pages_total[1d]))",
            },
        ),
    ]
    board = _dashboard("Outbreaks", "now-90d", panels)
    return board.with_variable(_choice("condition")).with_variable(_choice("region"))


def pipeline() -> Dashboard:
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
        figure("Workers", "Those that Prometheus reaches.", 'sum(up{job="stream-detect"})'),
        figure("Lag", "Messages that are not yet counted.", "sum(stream_detect_consumer_lag)", unit="short"),
        figure("Watermark", "Every partition has reached this day.", f"1000 * {watermark}", unit="time:YYYY-MM-DD"),
        _last_close(),
        figure("Outbox", "Messages that Kafka has not acknowledged.", "max(stream_detect_outbox_depth)", alert_from=1),
        figure(
            "Oldest undelivered", "How long a message to a person has waited.", f"max({waiting})", "s", alert_from=900
        ),
        chart(
            "Throughput",
            "Messages a second. Late reports are counted too.",
            {
                "{{outcome}}": rate("reports_total", "outcome"),
                "late": "sum(rate(stream_detect_late_reports_total[$__rate_interval]))",
            },
        ),
        chart(
            "Lag by partition",
            "One partition that lags holds every close back.",
            {"{{partition}}": "max by (partition) (stream_detect_consumer_lag)"},
        ),
        chart(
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
        chart(
            "Rejections an hour",
            "`stream-detect rejected` lists them.",
            {"{{reason}}": increase("rejected_reports_total", "reason")},
            span=8,
        ),
        chart(
            "Close time",
            "For one shard and period, over the closes of the last eight days.",
            {"median": close_time(0.5), "99th percentile": close_time(0.99)},
            unit="s",
            span=8,
        ),
        chart(
            "Deliveries an hour",
            "Attempts to reach people, by route.",
            {"{{route}} {{outcome}}": increase("deliveries_total", "route, outcome")},
            span=8,
        ),
        chart("Oldest undelivered message", "By route.", {"{{route}}": waiting}, unit="s", span=8),
        chart(
            "Series at the last close",
            "By detector and status.",
            {"{{method}} {{status}}": "max by (method, status) (stream_detect_series)"},
            span=8,
        ),
        listing(
            "Dropped sources",
            "Sources that sent far less than usual in the last closed period.",
            {"cases short": "max by (source) (stream_detect_source_shortfall_cases)"},
        ),
        listing(
            "Services",
            "1 while the process can use the service.",
            {"up": "min by (job, instance, service) (stream_detect_service_up)"},
        ),
    ]
    return _dashboard("Pipeline", "now-24h", panels)


def _last_close() -> Builder[model.Panel]:
    return figure(
        "Last closed period",
        "The first day of the last period that is assessed.",
        "1000 * max(stream_detect_last_closed_period_timestamp_seconds > 0)",
        unit="time:YYYY-MM-DD",
    )


def _series_that_are(status: str) -> str:
    return f'sum(max by (method) (stream_detect_series{{status="{status}"}}))'


def _choice(label: str) -> QueryVariable:
    # Episodes too: one may be open in a region that did not rank at the last close.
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
    others.build().placement = None  # the default hides the link in a menu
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
    encoder = JSONEncoder(sort_keys=True, indent=1)
    return {FOLDER / f"{make.__name__}.json": encoder.encode(make().build()) + "\n" for make in (outbreaks, pipeline)}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)

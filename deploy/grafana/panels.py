"""The four kinds of panel that the dashboards use. Queries are given by the name under which they show."""

from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import TypeVar

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models.dashboard import DataTransformerConfig, DynamicConfigValue, Threshold, ThresholdsMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

PROMETHEUS = options.DataSourceRef(type_val="prometheus", uid="${datasource}")

Panel = TypeVar("Panel", stat.Panel, timeseries.Panel, table.Panel, bargauge.Panel)


def figure(title: str, meaning: str, query: str, unit: str = "none", alert_from: float | None = None) -> stat.Panel:
    """One number, red from `alert_from` on. With no data it says so, and does not show 0."""
    steps = [Threshold(color="text"), *([Threshold(alert_from, "red")] if alert_from else [])]
    return (
        _panel(stat.Panel(), title, meaning, [_query(query).instant()], span=4, height=4)
        .unit(unit)
        .no_value("No data")
        .graph_mode(options.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(steps))
    )


def chart(
    title: str, meaning: str, queries: Mapping[str, str], unit: str = "short", span: int = 12
) -> timeseries.Panel:
    lines = [_query(query).range().legend_format(name) for name, query in queries.items()]
    legend = common.VizLegendOptions().show_legend(True).placement(options.LegendPlacement.BOTTOM)
    return _panel(timeseries.Panel(), title, meaning, lines, span, height=8).unit(unit).legend(legend).line_width(2)


def steps(title: str, meaning: str, queries: Mapping[str, str]) -> timeseries.Panel:
    """A chart of figures that change only at a close. Thresholds are dashed."""
    dashed = DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [10, 10]})
    panel = chart(title, meaning, queries).line_interpolation(options.LineInterpolation.STEP_AFTER).min(0)
    return panel.override_by_regexp("/.*threshold$/", [dashed])


def bars(title: str, meaning: str, name: str, query: str) -> bargauge.Panel:
    return (
        _panel(bargauge.Panel(), title, meaning, [_query(query).instant().legend_format(name)], span=6, height=8)
        .orientation(options.VizOrientation.HORIZONTAL)
        .display_mode(options.BarGaugeDisplayMode.BASIC)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps([Threshold(color="orange")]))
        .decimals(1)
        .min(0)
    )


def listing(title: str, meaning: str, queries: Mapping[str, str], span: int = 12) -> table.Panel:
    """A row for each set of labels and a column for each query, sorted by the last."""
    columns = [_query(query).instant().format(PromQueryFormat.TABLE) for query in queries.values()]
    # Grafana tells the columns apart by letter only where there are several.
    values = [f"Value #{letter}" for letter in ascii_uppercase] if len(queries) > 1 else ["Value"]
    layout = {"excludeByName": {"Time": True}, "renameByName": dict(zip(values, queries, strict=False))}
    return (
        _panel(table.Panel(), title, meaning, columns, span, height=9)
        .with_transformation(DataTransformerConfig("merge", options={}))
        .with_transformation(DataTransformerConfig("organize", options=layout))
        .sort_by([common.TableSortByFieldState().display_name([*queries][-1]).desc(True)])
        .filterable(True)
    )


def _query(expression: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(PROMETHEUS).expr(expression)


def _panel(
    panel: Panel, title: str, meaning: str, queries: Sequence[prometheus.Dataquery], span: int, height: int
) -> Panel:
    for letter, query in zip(ascii_uppercase, queries, strict=False):
        panel.with_target(query.ref_id(letter))
    return panel.title(title).description(meaning).datasource(PROMETHEUS).span(span).height(height)

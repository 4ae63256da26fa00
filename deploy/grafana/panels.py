"""The kinds of panel that the dashboards use.

Where a function takes `queries`, each key is the name in the legend or the table, and each value is a PromQL query.
`span` is the panel's width, in Grafana's grid of 24 columns.
"""

from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import TypeVar

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models.dashboard import DataTransformerConfig, DynamicConfigValue, Threshold, ThresholdsMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

PROMETHEUS = options.DataSourceRef(type_val="prometheus", uid="${datasource}")

Panel = TypeVar("Panel", stat.Panel, timeseries.Panel, table.Panel, bargauge.Panel)


def number_panel(
    title: str, description: str, query: str, unit: str = "none", alert_from: float | None = None
) -> stat.Panel:
    """Return a panel with one number, which is red from `alert_from` on. Without data it shows "No data", not 0."""
    steps = [Threshold(color="text"), *([Threshold(alert_from, "red")] if alert_from else [])]
    return (
        _panel(stat.Panel(), title, description, [_query(query).instant()], span=4, height=4)
        .unit(unit)
        .no_value("No data")
        .graph_mode(options.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(steps))
    )


def line_chart(
    title: str, description: str, queries: Mapping[str, str], unit: str = "short", span: int = 12
) -> timeseries.Panel:
    """Return a chart over time, with a line for each series that the queries return."""
    lines = [_query(query).range().legend_format(name) for name, query in queries.items()]
    legend = common.VizLegendOptions().show_legend(True).placement(options.LegendPlacement.BOTTOM)
    return _panel(timeseries.Panel(), title, description, lines, span, height=8).unit(unit).legend(legend).line_width(2)


def step_chart(title: str, description: str, queries: Mapping[str, str]) -> timeseries.Panel:
    """Return a chart for values that change only when a period closes. The lines of thresholds are dashed."""
    dashed = DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [10, 10]})
    panel = line_chart(title, description, queries).line_interpolation(options.LineInterpolation.STEP_AFTER).min(0)
    return panel.override_by_regexp("/.*threshold$/", [dashed])


def bar_chart(title: str, description: str, name: str, query: str) -> bargauge.Panel:
    """Return a horizontal bar for each series of the query. `name` is the template of a bar's label."""
    return (
        _panel(bargauge.Panel(), title, description, [_query(query).instant().legend_format(name)], span=6, height=8)
        .orientation(options.VizOrientation.HORIZONTAL)
        .display_mode(options.BarGaugeDisplayMode.BASIC)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps([Threshold(color="orange")]))
        .decimals(1)
        .min(0)
    )


def table_panel(title: str, description: str, queries: Mapping[str, str], span: int = 12) -> table.Panel:
    """Return a table with a row for each set of labels and a column for each query, sorted by the last column."""
    columns = [_query(query).instant().format(PromQueryFormat.TABLE) for query in queries.values()]
    # Grafana tells the columns apart by letter only where there are several.
    values = [f"Value #{letter}" for letter in ascii_uppercase] if len(queries) > 1 else ["Value"]
    layout = {"excludeByName": {"Time": True}, "renameByName": dict(zip(values, queries, strict=False))}
    return (
        _panel(table.Panel(), title, description, columns, span, height=9)
        .with_transformation(DataTransformerConfig("merge", options={}))
        .with_transformation(DataTransformerConfig("organize", options=layout))
        .sort_by([common.TableSortByFieldState().display_name([*queries][-1]).desc(True)])
        .filterable(True)
    )


def _query(expression: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(PROMETHEUS).expr(expression)


def _panel(
    panel: Panel, title: str, description: str, queries: Sequence[prometheus.Dataquery], span: int, height: int
) -> Panel:
    for letter, query in zip(ascii_uppercase, queries, strict=False):
        panel.with_target(query.ref_id(letter))
    return panel.title(title).description(description).datasource(PROMETHEUS).span(span).height(height)

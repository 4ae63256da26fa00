"""The options of `method = "pooled"`."""

from typing import Annotated

from msgspec import Meta

from stream_detect.model.settings.monitor import ShareSettings

# A rise with this statistic stands out from whatever the rest of the map is doing.
STANDS_OUT = 4.0


class PooledOptions(ShareSettings, frozen=True, kw_only=True, tag="pooled"):
    """This detector alarms when a region or a zone of nearby regions has far more than its usual share of cases."""

    threshold: Annotated[
        float,
        Meta(ge=3, le=100, description="A rise is an alarm from this statistic on, which is in standard deviations."),
    ] = STANDS_OUT


class DefaultPooledOptions(PooledOptions, frozen=True, kw_only=True, tag="pooled"):
    """Among the default detectors, `pooled` runs only if the regions have positions or neighbours."""

    @property
    def runs_where_needed(self) -> bool:
        return True

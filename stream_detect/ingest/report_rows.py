"""The result of reading one file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from stream_detect.ingest.spill import SpilledBatch
from stream_detect.model.series import SeriesSource

FileKind = Literal["reports with ids", "case list", "count table", "visits"]

MISSING_COUNT = -1


@dataclass(frozen=True)
class ReportRows:
    """These are the checked reports of one file, as Arrow batches that wait in a temporary file.

    Every batch has the columns `series_source` (an index into `series_sources`) and `day`. It may have `report_day`
    and `count`, which default to `day` and 1. Reports with ids and visits have `id`, and the former may have
    `revision`. A case list has `number`, which counts its rows from 1. A count table has no ids or revisions yet,
    because they come from the content of its rows and from the time of sending. Any other column is ignored.

    Attributes:
        id_prefix: The start of the ids of a case list. It is a hash of the file, so the same list counts once and
            different lists add up.
        days: The number of rows on each day.
        no_report_date: The number of rows that have no report date.
    """

    name: str
    kind: FileKind
    series_sources: Sequence[SeriesSource]
    batches: Sequence[SpilledBatch]
    id_prefix: str
    days: Mapping[int, int]
    no_report_date: int

    @property
    def has_denominators(self) -> bool:
        """Whether the batches have the column `denominator`, in which 0 stands for none."""
        return bool(self.batches) and "denominator" in self.batches[0].load().schema.names

"""Pick the user's own rows that lie behind each episode of a replay."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from stream_detect.ingest.cases.kept_rows import BLOCK_SHIFT, KeptRows
from stream_detect.ingest.report_chunks import ReportChunks
from stream_detect.ingest.spill import SpilledBatch, SpillFile
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episode_cases import EpisodeCases, describe_difference
from stream_detect.monitor.episodes.record import EpisodeRecord


class EpisodeRows:
    """Iterate over this to get the rows in the order of the files. A row comes once for each of its episodes.

    Attributes:
        header: The column `episode`, the column `file` if there are several files, and then the files' own columns.
        differences: A sentence for each episode whose rows do not add up to its `cases`.
    """

    def __init__(self, kept: KeptRows, records: Sequence[EpisodeRecord], settings: ResolvedSettings) -> None:
        self._kept, self._ids = kept, [record.id for record in records]
        self._added = ["episode", "file"] if len(kept.reports) > 1 else ["episode"]
        self.header = [*self._added, *(f"{name} (input)" if name in self._added else name for name in kept.names)]
        self._pairs: dict[int, list[SpilledBatch]] = defaultdict(list)  # These are rows and episodes, by block.

        calendar, episode_cases, spill = settings.calendar, EpisodeCases(records, settings), SpillFile()
        cases, late = np.zeros((2, len(records)), dtype=np.int64)
        for reports, rows in ReportChunks(kept.reports, settings, dt.datetime.now(dt.UTC)).counted_rows():
            count = np.nan_to_num(reports.count).astype(np.int64)
            report, episode, close = episode_cases.match(
                reports.series_sources, reports.series_source, reports.periods(calendar), count
            )
            np.add.at(cases, episode, count[report])
            np.add.at(late, episode, count[report] * (reports.buckets(calendar)[report] > close))
            pairs = pa.record_batch({"row": rows[report], "episode": episode}).sort_by("row")
            blocks = np.unique(pairs["row"].to_numpy() >> BLOCK_SHIFT, return_index=True, return_counts=True)
            for block, begin, size in zip(*(each.tolist() for each in blocks), strict=True):
                self._pairs[block].append(spill.put(pairs.slice(begin, size)))
        self.differences = list(filter(None, map(describe_difference, records, cases.tolist(), late.tolist())))

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        for number in sorted(self._pairs):
            block, pairs = self._kept.blocks[number], pa.concat_batches([each.load() for each in self._pairs[number]])
            # Several cells of one row of a wide table may lie behind the same episode.
            rows, episodes = np.unique([pairs["row"].to_numpy(), pairs["episode"].to_numpy()], axis=1)
            cells = block.cells.load().take(rows - (number << BLOCK_SHIFT))
            own = dict(zip(block.columns, (column.to_pylist() for column in cells.columns), strict=True))
            added = [[self._ids[episode] for episode in episodes.tolist()], [block.file] * len(rows)]
            empty = [""] * len(rows)
            columns = (own.get(pos, empty) for pos in range(len(self.header) - len(self._added)))
            yield from zip(*added[: len(self._added)], *columns, strict=True)

"""A table of hospital visits, such as ESSENCE's data details. Its free text goes no further than this."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, Grid, distinct
from stream_detect.ingest.hl7.syndromes import Syndromes
from stream_detect.ingest.hl7.visit_ids import read_visit_key, visit_id
from stream_detect.ingest.layout.column_roles import FREE_TEXT, Layout
from stream_detect.ingest.parse.date_columns import CELLS_REMEMBERED
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.settings.resolved import ResolvedSettings


class VisitCells:
    """With no syndromes in the settings, the table is taken to be the result of a query for one condition."""

    def __init__(
        self, grid: Grid, layout: Layout, settings: ResolvedSettings, condition: str, publishing: bool
    ) -> None:
        if "id" not in layout.columns:
            raise InputError(f"{grid.name}: a table of visits needs their ids. Name them with --column id=NAME.")
        self._layout, self._condition = layout, condition
        self._key = read_visit_key() if publishing else None
        self._matchers: dict[str, Callable[[str], tuple[str, ...]]] = {}
        self._syndromes: tuple[str, ...] = ()
        if settings.syndrome and layout.columns.keys() & FREE_TEXT:
            syndromes = Syndromes(settings.syndrome)
            self._syndromes = syndromes.names
            for name, match in zip(FREE_TEXT, (syndromes.in_complaint, syndromes.in_diagnoses), strict=True):
                if name in layout.columns:
                    self._matchers[name] = lru_cache(CELLS_REMEMBERED)(match)
            layout.columns.pop("condition", None)
            return
        if "condition" not in layout.columns:
            lack = "it has no complaint or diagnosis" if settings.syndrome else "the settings have no [[syndrome]]"
            warn(f"{grid.name}: {lack}, so each visit is a case of {quote(condition)}")
        for name in FREE_TEXT:
            layout.columns.pop(name, None)

    def reports(self, block: Block, visits: pa.Array) -> Iterator[tuple[str | None, pa.Array, NDArray[np.int32]]]:
        """Each syndrome, with an id and a count for each visit. A zero withdraws what an earlier export said."""
        if key := self._key:
            visits = pa.array([visit_id(key, "", visit) for visit in visits.to_pylist()], pa.string())
        if not self._syndromes:
            place = self._layout.columns.get("condition")
            condition = self._condition if place is None else block.text(place)
            yield None, pc.binary_join_element_wise(visits, condition, "-"), np.ones(len(visits), dtype=np.int32)
        found = []
        for name, match in self._matchers.items():
            column = distinct(block.cells(self._layout.columns[name]))
            found.append(([match(cell) for cell in column.cells], column.index))
        for syndrome in self._syndromes:
            matching = [np.array([syndrome in names for names in matches])[index] for matches, index in found]
            yield syndrome, pc.binary_join_element_wise(visits, syndrome, "-"), np.any(matching, 0).astype(np.int32)

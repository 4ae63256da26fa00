"""Read a table of hospital visits, such as ESSENCE's data details. No free text leaves this module."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, CellGrid
from stream_detect.ingest.hl7.syndromes import Syndromes
from stream_detect.ingest.hl7.visit_ids import read_visit_key, visit_id
from stream_detect.ingest.layout.column_names import FREE_TEXT
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.parse.dates import CACHED_CELLS
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.settings.resolved import ResolvedSettings


class VisitParser:
    """This turns each visit into one report for each syndrome.

    If the settings have no syndromes, the table is taken to be the result of a query for one condition.
    """

    def __init__(
        self, grid: CellGrid, layout: Layout, settings: ResolvedSettings, condition: str, publishing: bool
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
                    self._matchers[name] = lru_cache(CACHED_CELLS)(match)
            layout.columns.pop("condition", None)
            return
        if "condition" not in layout.columns:
            lack = "it has no complaint or diagnosis" if settings.syndrome else "the settings have no [[syndrome]]"
            warn(f"{grid.name}: {lack}, so each visit is a case of {quote(condition)}")
        for name in FREE_TEXT:
            layout.columns.pop(name, None)

    @property
    def has_syndromes(self) -> bool:
        """Whether the visits are sorted into syndromes, so that the table is taken to hold all visits."""
        return bool(self._syndromes)

    def reports(self, block: Block, visits: pa.Array) -> Iterator[tuple[str | None, pa.Array, NDArray[np.int32]]]:
        """Yield each syndrome's name, with an id and a count for each visit. The name is None if there are no
        syndromes.

        The count is 1 if the visit matches, and else 0, which withdraws what an earlier export said.
        """
        if key := self._key:
            visits = pa.array([visit_id(key, "", visit) for visit in visits.to_pylist()], pa.string())
        if not self._syndromes:
            pos = self._layout.columns.get("condition")
            condition = self._condition if pos is None else block.text(pos)
            yield None, pc.binary_join_element_wise(visits, condition, "-"), np.ones(len(visits), dtype=np.int32)
        found = []
        for name, match in self._matchers.items():
            column = block.encoded(self._layout.columns[name])
            found.append(([match(cell) for cell in column.cells], column.index))
        for syndrome in self._syndromes:
            matching = [np.array([syndrome in names for names in matches])[index] for matches, index in found]
            yield syndrome, pc.binary_join_element_wise(visits, syndrome, "-"), np.any(matching, 0).astype(np.int32)

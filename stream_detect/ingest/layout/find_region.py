"""Find the column of regions. Exports with the same header must give the same column, or a series would be split."""

from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.column_picker import ColumnPicker
from stream_detect.ingest.table import MISSING_MARKS
from stream_detect.model.errors import quote, warn
from stream_detect.model.geography import ancestors

_MAX_CROSSING_SHARE = 0.02  # A few rows of nested columns may be mistyped.


def take_region_column(picker: ColumnPicker) -> None:
    """Take the finest level that the regions file lists, or else the column whose usual name comes first."""
    if picker.needs("region") and (pos := _finest_listed(picker)) is not None:
        picker.columns["region"] = pos
    picker.take("region", usual.REGION)
    if "region" not in picker.columns:
        return
    others = picker.layout.alternatives["region"] = _named(picker, usual.REGION)
    if not _warn_of_shared_names(picker) and "region" not in picker.settings.input.columns:
        _warn_of_unrelated_columns(picker, others)


def _named(picker: ColumnPicker, names: tuple[str, ...]) -> list[int]:
    """Return the free columns that have one of the names, in the order of the names."""
    positions = [pos for pos in picker.free() if picker.names[pos] in names]
    return sorted(positions, key=lambda pos: names.index(picker.names[pos]))


def _finest_listed(picker: ColumnPicker) -> int | None:
    """Return the column whose codes lie lowest in the regions file, or None if no column has a listed code.

    How many different codes a column has plays no part, because that changes with the size of the export.
    """
    if not (regions := picker.settings.regions):
        return None
    positions = _named(picker, (*usual.REGION, *usual.POSTCODE))
    ranks = {}
    for pos in positions:
        codes = {cell for cell in picker.sample.distinct_cells(pos) if cell in regions or _is_known(cell)}
        if listed := codes & regions.keys():
            depth = max(len(ancestors(code, regions)) for code in listed)
            ranks[pos] = 2 * len(listed) >= len(codes), depth, usual.fineness(picker.names[pos])
    if not ranks:
        return None
    best = max(ranks, key=ranks.__getitem__)
    _, depth, fineness = ranks[best]
    if depth < max(len(ancestors(code, regions)) for code in regions):  # This export may leave the finest level empty.
        finer = [pos for pos in _named(picker, usual.REGION) if usual.fineness(picker.names[pos]) > fineness]
        return next((pos for pos in finer if not picker.sample.is_filled(pos)), best)
    return best


def _is_known(cell: str) -> bool:
    return cell not in MISSING_MARKS and normalize_name(cell) not in usual.UNKNOWNS


def _known_pairs(picker: ColumnPicker, other: int) -> list[tuple[str, ...]]:
    """Return the distinct pairs of a region and a cell of another column, in the first rows."""
    pairs = dict.fromkeys(picker.sample.rows([picker.columns["region"], other]))
    return [pair for pair in pairs if all(_is_known(cell) and not usual.mentions_total(cell) for cell in pair)]


def _warn_of_shared_names(picker: ColumnPicker) -> bool:
    """Warn if one region's name occurs in two states, as Washington County does. Return whether it does."""
    if (state_pos := picker.find(usual.STATE)) is None:
        return False
    states: dict[str, str] = {}
    for region, state in _known_pairs(picker, state_pos):
        if normalize_name(states.setdefault(region, state)) != normalize_name(state):
            warn(
                f"{picker.grid.name}: region {quote(region)} is in both {quote(states[region])} and {quote(state)}, "
                "and counts as one. If there is a column of codes, give --column region=NAME."
            )
            return True
    return False


def _warn_of_unrelated_columns(picker: ColumnPicker, others: list[int]) -> None:
    """Warn of a second column of places that is no other level or spelling of the first, such as where tests were done.

    The file's summary line names the columns that are.
    """
    chosen = picker.columns["region"]
    for pos in others:
        pairs = {tuple(map(normalize_name, pair)) for pair in _known_pairs(picker, pos)}
        finer = max((len(set(cells)) for cells in zip(*pairs, strict=True)), default=0)
        same_level = usual.fineness(picker.names[pos]) == usual.fineness(picker.names[chosen])
        if same_level and len(pairs) - finer > _MAX_CROSSING_SHARE * len(pairs):
            advice = quote(f"region={picker.grid.names[pos]}")
            warn(
                f"{picker.grid.name}: both {picker.quoted([chosen])} and {picker.quoted([pos])} could be the region, "
                f"and they differ. The first is read. Choose with --column, as in --column {advice}."
            )
            return

"""Turn all that is known of one patient's laboratory results into reports.

An *order* is one request for tests on a specimen. A patient has one report for each order and condition. Its count is 1
if the order is positive and starts a case, and otherwise 0. If a denominator is wanted, it is 1 unless the
result is withdrawn.

What is known of a patient is a set of `Result` records, to which messages only ever add. The reports follow from that
set alone, and their revisions grow with it. So the ledger ends with the same counts, in whatever order the messages
arrive and whichever listener or file brings them.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from stream_detect.ingest.hl7.visits import REGION, SOURCE
from stream_detect.model.laboratory_result import Outcome, Result, Stage, by_patient
from stream_detect.model.report import Report
from stream_detect.model.settings.resolved import ResolvedSettings

_RESULT_LIMIT = 2**24


class _Order(NamedTuple):
    """One order, after its corrections and withdrawals.

    Attributes:
        results: All that messages have said about it, from the earliest to the latest.
        outcomes: The outcome for each condition that it has ever had a result for.
        date: The day on which its specimen was collected, as ISO text.
    """

    results: list[Result]
    outcomes: dict[str, Outcome]
    date: str

    @property
    def was_ever_positive(self) -> bool:
        return any(result.outcome == "positive" for result in self.results)


def laboratory_reports(
    messages: Collection[frozenset[Result]],
    stored: frozenset[Result],
    windows: Mapping[str, int],
    settings: ResolvedSettings,
) -> Iterator[Report]:
    """Yield the reports that each message gives or changes, taking the messages in their true order.

    Args:
        messages: The results of each message that has just been read.
        stored: What was already known of the same patients. It may include the new results.
        windows: For each condition, the days after a first positive specimen that belong to the same case.
    """
    known = defaultdict(set, by_patient(stored.difference(*messages)))
    for message in sorted(set(messages), key=sorted):
        for patient, new in by_patient(message).items():
            known[patient] |= new
            yield from _patient_reports(known[patient], new, windows, settings)


def _patient_reports(
    known: Collection[Result], new: Collection[Result], windows: Mapping[str, int], settings: ResolvedSettings
) -> list[Report]:
    """Return the reports of one patient that the new results, which are among the known ones, may have changed."""
    by_order = defaultdict(list)
    for result in sorted(known):
        by_order[result.order].append(result)
    orders = {name: _current_order(results) for name, results in by_order.items()}
    changed = {result.order for result in new}
    # These orders depend on each other: when a first positive result is withdrawn, a repeat becomes the case.
    linked = {name for name, order in orders.items() if order.was_ever_positive}
    if changed & linked:
        changed |= linked
    linked_results = [result for name in linked for result in orders[name].results]
    cases = set(_first_positives(orders, windows, settings.laboratory.window_days))
    return [
        _report(order, condition, (name, condition) in cases, linked_results if name in linked else [], settings)
        for name, order in sorted(orders.items())
        if name in changed
        for condition in sorted(order.outcomes)
    ]


def _current_order(results: list[Result]) -> _Order:
    """Apply an order's results in their true order. A preliminary result never replaces one of a later stage."""
    current: dict[tuple[str, str], Result] = {}
    for result in results:
        if not result.test:
            current |= {key: result for key, earlier in current.items() if earlier.request == result.request}
        elif (earlier := current.get(key := (result.test, result.condition))) is None or (
            result.stage > Stage.PRELIMINARY or earlier.stage == Stage.PRELIMINARY
        ):
            current[key] = result
    outcomes: dict[str, Outcome] = {}
    for outcome in ("withdrawn", "negative", "positive"):  # One positive test makes the order positive.
        outcomes |= {
            condition: result.outcome for (_, condition), result in current.items() if result.outcome == outcome
        }
    date = next((result.collected for result in reversed(results) if result.collected), results[0].reported)
    return _Order(results, outcomes, date)


def _first_positives(
    orders: Mapping[str, _Order], windows: Mapping[str, int], default_days: int
) -> Iterator[tuple[str, str]]:
    """Yield the order and the condition of each positive result that is not within the window of an earlier case."""
    last_day_of_case: dict[str, int] = {}
    for name, order in sorted(orders.items(), key=lambda item: (item[1].date, item[1].results[0])):
        day = dt.date.fromisoformat(order.date).toordinal()
        for condition, outcome in order.outcomes.items():
            if outcome == "positive" and day > last_day_of_case.get(condition, 0):
                last_day_of_case[condition] = day + windows.get(condition, default_days)
                yield name, condition


def _report(order: _Order, condition: str, is_case: bool, linked: list[Result], settings: ResolvedSettings) -> Report:
    """Return an order's report for one condition. `linked` holds the results of all orders that affect it, if any."""
    results, latest = linked or order.results, order.results[-1]
    report_date = max(order.date, _report_date(order, condition, results, settings))
    report = Report(f"{latest.order}-{condition}", condition, order.date, None, report_date, int(is_case))
    # The order's own latest message comes first, so a correction wins even if the earlier results are forgotten.
    report.revision = (latest.sent * len(Stage) + latest.stage) * _RESULT_LIMIT + min(len(results), _RESULT_LIMIT - 1)
    fields = {name: value for result in order.results for name, value in result.fields}
    if order.outcomes[condition] != "withdrawn" and settings.wants_denominator(condition):
        report.denominator = 1
    if is_case or report.denominator:
        report.region, report.source = fields.get(REGION), fields[SOURCE]
        report.strata = {name: fields[name] for name in settings.strata if name in fields} or None
    elif fields.get(REGION) in settings.regions and not settings.strata:
        # Any report creates its series. So a zero names its region only if that series exists anyway.
        report.region = fields[REGION]
    return report


def _report_date(order: _Order, condition: str, results: Iterable[Result], settings: ResolvedSettings) -> str:
    if settings.calendar.count_on == "date":
        return max(result.reported for result in results)
    # The case stays on the day on which it was first known. Otherwise, each later message would move it.
    positive = (each for each in order.results if (each.condition, each.outcome) == (condition, "positive"))
    return next(positive, order.results[0]).reported

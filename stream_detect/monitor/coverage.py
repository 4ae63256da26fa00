"""Say which conditions the listed detectors leave without a search for outbreaks."""

from collections.abc import Iterable

from stream_detect.methods.mem.method import MemOptions
from stream_detect.methods.rule import RuleOptions
from stream_detect.model.errors import quote
from stream_detect.model.settings.monitor import Settings

_NAMES_SHOWN = 10
_CURE = 'Listing any [[detector]] turns the defaults off. To bring them back, add one with method = "default".'


def coverage_warnings(settings: Settings, conditions: Iterable[str]) -> list[str]:
    """Return warnings that name the conditions which no detector watches, or only a fixed rule or `mem` does.

    A rule and `mem` each look for one thing, so an outbreak of such a condition can pass unnoticed. Someone who adds
    a rule may not know that this turns the default detectors off.

    >>> coverage_warnings(Settings(detector=(MemOptions(conditions=("flu",)),)), ["mumps"])[0][:28]
    "no detector watches 'mumps'."
    """
    detectors = [each for each in settings.detector if not each.runs_where_needed]
    by_watchers: dict[str, list[str]] = {}
    for name in sorted(set(conditions)):
        watching = [each for each in detectors if each.conditions is None or name in each.conditions]
        if all(isinstance(each, RuleOptions | MemOptions) for each in watching):
            kinds = sorted({f'method = "{each.__struct_config__.tag}"' for each in watching})
            by_watchers.setdefault(" or ".join(kinds), []).append(name)
    warnings = []
    for methods, names in sorted(by_watchers.items()):
        more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
        shown = ", ".join(map(quote, names[:_NAMES_SHOWN])) + more
        problem = f"only {methods} watches {shown}, so other outbreaks go unnoticed" if methods else None
        warnings.append(f"{problem or f'no detector watches {shown}'}. {_CURE}")
    return warnings

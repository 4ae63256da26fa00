"""Sum up a bulletin in plain HTML, for a reader that cannot run the scripts, such as the preview of an email."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

_GROUPS = {"new": "New", "continuing": "Continuing", "ended": "Ended", "earlier": "Earlier episodes that paged"}
_PLACES_NAMED = 5


def plain_html(content: Mapping[str, Any]) -> str:
    """Return the summary. It is made from the bulletin's own data, so it shows no count that those suppress."""
    summary, situation, names = content["summary"], content["situation"], content["codes"]["regions"]
    episodes = {view["episode"]["id"]: view["episode"] for view in content["episodes"]}

    def row(episode: Mapping[str, Any]) -> list[object]:
        places = ["All regions" if code == "*" else names.get(code) or code for code in episode["place"]]
        place = ", ".join(places[:_PLACES_NAMED]) + " and others" * (len(places) > _PLACES_NAMED)
        fields = (episode[name] for name in ("condition", "severity", "status", "opened", "last_alarm"))
        return [*fields, place, episode["cases"], round(episode["expected"], 1)]

    head = ["Condition", "Severity", "Status", "Opened", "Last alarm", "Place", "Cases", "Expected"]
    parts = [f"<h1>{escape(content['title'])}</h1><p>This is the summary of {situation['period']}.</p>"]
    if below := content.get("suppressed_below"):
        parts.append(f"<p>Counts under {below} are hidden, and the others are rounded to a multiple of {below}.</p>")
    for name, ids in summary["groups"].items():
        parts.append(f"<h2>{_GROUPS[name]}</h2>{_table(head, [row(episodes[each]) for each in ids])}")
    low = (each for each in summary["feeds"] if each["change"] == "dropped")
    drops = [f"The source {each['source']} has been low since {each['since']}." for each in low]
    parts += (f"<p>{escape(line)}</p>" for line in [*situation["problems"], *drops])
    methods = [[each[name] for name in ("method", "alarm", "ok", "not_assessed")] for each in situation["methods"]]
    parts.append(f"<h2>Series</h2>{_table(['Method', 'In alarm', 'No alarm', 'Not assessed'], methods)}")
    return "".join(parts)


def _table(head: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    if not rows:
        return "<p>None.</p>"
    lines = ("".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows)
    return f"<table><tr><th>{'</th><th>'.join(head)}</th></tr><tr>{'</tr><tr>'.join(lines)}</tr></table>"

"""The page as one piece of HTML, which fetches no script, style or font."""

import base64
import hashlib
from importlib.resources import files
from string import Template

# They share one scope, and only the last does anything as it loads.
_SCRIPTS = (
    *("elements", "words", "addresses", "csv", "live_source", "report_source"),
    *("plot", "time_charts", "method_notes", "return_chart", "matrix", "forms", "period_panels", "series_panel"),
    *("episode_lists", "situation_tables", "situation_page", "episode_page", "series_page", "grid_page"),
    *("gaps_page", "mutes_page", "main"),
)
_STYLES = ("page", "charts")


def live_page() -> str:
    return _page("'self'", "", "<p>This page needs JavaScript. The API is described at api/openapi.json.</p>")


def report_page(content: bytes, summary: str) -> str:
    """`content` is JSON. `summary` is the HTML for a reader that runs no script, such as the preview of a mail."""
    # With no `<` in it, no text from a feed can end the element or begin a comment.
    return _page("'none'", content.decode().replace("<", r"\u003c"), summary)


def _page(connect: str, content: str, summary: str) -> str:
    script = "\n".join(_read(f"{name}.js") for name in _SCRIPTS)
    style = "\n".join(_read(f"{name}.css") for name in _STYLES)
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; connect-src {connect}; "
        "img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    parts = {"policy": policy, "style": style, "script": script, "content": content, "summary": summary}
    return Template(_read("page.html")).substitute(parts)


def _read(name: str) -> str:
    return files(__package__).joinpath("static", name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

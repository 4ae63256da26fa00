"""Assemble the review app into one HTML document, which fetches no script, style or font.

The scripts in `static/` are ES modules, which import each other by their path in that folder, as in "ui/dom.js". A
browser loads no module from a file:// address, so an import map gives it each module's text as a data: URL. The content
security policy lets only the scripts with the document's nonce run, and the modules that those import.
"""

import base64
import hashlib
import json
import secrets
from pathlib import Path
from string import Template
from urllib.parse import quote

STATIC = Path(__file__).with_name("static")

# A data: URL may hold these characters as they are. `<` is not one of them, so a module cannot end its HTML element.
_SAFE_IN_URL = " !$&'()*+,/:;=>?@[]`{|}"
_STYLES = ("layout.css", "charts.css", "maps.css", "episode.css")
_NEEDS_BROWSER = "<p>The charts need JavaScript, in Chrome 89, Firefox 108, Safari 16.4 or a later browser.</p>"


def review_app_html() -> str:
    """Return the document that `serve` sends. It holds no data, and may connect only to its own server."""
    return _document("'self'", "", "<p>The API is described at api/openapi.json.</p>")


def bulletin_html(bulletin_json: bytes, fallback: str) -> str:
    """Return a document that holds its own data, and may connect to nothing.

    Args:
        bulletin_json: The data, which static/data/bulletin_source.js reads.
        fallback: HTML for a reader that cannot run the scripts, such as the preview of an email.
    """
    # With no `<` in the JSON, no text from a feed can end its element or begin a comment.
    return _document("'none'", bulletin_json.decode().replace("<", r"\u003c"), fallback)


def _document(connect_to: str, bulletin_json: str, fallback: str) -> str:
    urls, nonce = {}, secrets.token_urlsafe()  # The nonce is drawn after the data are fixed, so they cannot hold it.
    for path in sorted(STATIC.rglob("*.js")):
        name = path.relative_to(STATIC).as_posix()
        # The last line names the module in stack traces and in the browser's debugger.
        urls[name] = "data:text/javascript," + quote(f"{path.read_text('utf-8')}//# sourceURL={name}", _SAFE_IN_URL)
    style = "\n".join((STATIC / "styles" / name).read_text("utf-8") for name in _STYLES)
    style_hash = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    return Template((STATIC / "template.html").read_text("utf-8")).substitute(
        policy=f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'sha256-{style_hash}'; "
        f"connect-src {connect_to}; img-src data:; base-uri 'none'; form-action 'none'; "
        "require-trusted-types-for 'script'",
        style=style,
        nonce=nonce,
        import_map=json.dumps({"imports": urls}),
        bulletin_json=bulletin_json,
        fallback=fallback + _NEEDS_BROWSER,
    )

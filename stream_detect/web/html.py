"""Assemble the review app into one HTML document, which fetches no script, style or font.

The scripts in `static/` are ES modules, which import each other by their path in that folder, as in "ui/dom.js". A
browser loads no module from a file:// address, so an import map gives it each module's text as a data: URL. The content
security policy lists the hash of every script, and so no other script can run.
"""

import base64
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from string import Template
from urllib.parse import quote

STATIC = Path(__file__).with_name("static")

_ENTRY_SCRIPT = 'import "main.js";'
# A data: URL may hold these characters as they are. `<` is not one of them, so a module cannot end its HTML element.
_SAFE_IN_URL = " !$&'()*+,/:;=>?@[]`{|}"
_NEEDS_BROWSER = "<p>The charts need JavaScript, in Chrome 127, Firefox 138, Safari 18 or a later browser.</p>"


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
    urls, hashes = {}, {}
    for path in sorted(STATIC.rglob("*.js")):
        name = path.relative_to(STATIC).as_posix()
        # The last line names the module in stack traces and in the browser's debugger.
        code = f"{path.read_text('utf-8')}//# sourceURL={name}"
        urls[name] = f"data:text/javascript,{quote(code, _SAFE_IN_URL)}"
        hashes[urls[name]] = _hash(code)
    import_map = json.dumps({"imports": urls, "integrity": hashes})
    style = "\n".join((STATIC / "styles" / name).read_text("utf-8") for name in ("layout.css", "charts.css"))
    return Template((STATIC / "template.html").read_text("utf-8")).substitute(
        policy=_policy([_hash(import_map), _hash(_ENTRY_SCRIPT), *hashes.values()], _hash(style), connect_to),
        style=style,
        import_map=import_map,
        entry_script=_ENTRY_SCRIPT,
        bulletin_json=bulletin_json,
        fallback=fallback + _NEEDS_BROWSER,
    )


def _policy(script_hashes: Iterable[str], style_hash: str, connect_to: str) -> str:
    scripts = " ".join(f"'{each}'" for each in script_hashes)
    return (
        f"default-src 'none'; script-src {scripts}; style-src '{style_hash}'; connect-src {connect_to}; "
        "img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )


def _hash(text: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"

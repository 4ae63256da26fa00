"""Write the reference at the end of docs/settings.md from the definitions of the settings and the variables.

`make docs` runs this. A test fails when the page is out of date.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from stream_detect.config.environment import VARIABLES
from stream_detect.methods.registry import OPTIONS
from stream_detect.model.settings.monitor import DefaultDetectors, DetectorSettings, Settings

PAGE = Path(__file__).with_name("settings.md")
MARKER = "<!-- `make docs` writes the rest of this page from the definitions in the source. -->\n"

Schema = Mapping[str, Any]

_TYPES = {"string": "text", "integer": "whole number", "number": "number", "object": "table"}
_BOUNDS = {"minimum": "at least", "exclusiveMinimum": "above", "maximum": "at most", "exclusiveMaximum": "below"}


def updated_page() -> str:
    """Return the page with its written introduction and a fresh reference."""
    introduction = PAGE.read_text(encoding="utf-8").partition(MARKER)[0]
    return "\n".join([introduction + MARKER, *_tables(Settings, ""), *_methods(), *_variables()])


def _tables(record: type[msgspec.Struct], path: str) -> Iterator[str]:
    """Yield a section for each table that the record holds, and for the tables within those."""
    for field in msgspec.structs.fields(record):
        if table := _table_type(field.type):
            name = path + field.name
            yield f"## `[{name}]`\n" if table is field.type else f"## `[[{name}]]`\n"
            yield _schema(table)["description"].partition("\n\n")[0] + "\n"
            yield _keys(table, [key.name for key in msgspec.structs.fields(table) if not _table_type(key.type)])
            yield from _tables(table, f"{name}.")


def _table_type(annotation: Any) -> type[msgspec.Struct] | None:
    """Return the record behind a table or a list of tables, or None for an ordinary key."""
    kinds = (annotation, *getattr(annotation, "__args__", ()))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, msgspec.Struct)), None)


def _methods() -> Iterator[str]:
    """Yield a section for each method. It lists a shared option only if the method changes its default."""
    shared = _schema(DetectorSettings)["properties"]
    yield "### `default`\n"
    yield f"{DefaultDetectors.__doc__} It takes only these options.\n"
    yield _keys(DefaultDetectors, list(DefaultDetectors.__struct_fields__))
    for name, record in OPTIONS.items():
        options = _schema(record)["properties"]
        yield f"### `{name}`\n"
        yield f'With `method = "{name}"`, a detector also takes these options of [the method](methods/{name}.md).\n'
        yield _keys(record, [key for key in options if key != "method" and options[key] != shared.get(key)])


def _variables() -> Iterator[str]:
    yield "## Environment variables\n"
    yield "Addresses and secrets are not in the settings file. No password is logged or shown in an error.\n"
    rows = ([f"`{each.name}`", f"`{each.default}`" if each.default else "", each.description] for each in VARIABLES)
    yield _markdown_table(["Variable", "Default", "Meaning"], rows)


def _keys(record: type, names: list[str]) -> str:
    schema, rows = _schema(record), []
    for name in names:
        key = schema["properties"][name]
        default = "" if key.get("default") in (None, "") else f"`{json.dumps(key['default'])}`"
        default = "required" if name in schema["required"] else default
        rows.append([f"`{name}`", _values(key), default, key["description"]])
    return _markdown_table(["Key", "Values", "Default", "Meaning"], rows)


def _values(key: Schema) -> str:
    """Say in words which values a key takes."""
    if "anyOf" in key:
        return ", or ".join(_values(choice) for choice in key["anyOf"] if choice.get("type") != "null")
    if "enum" in key:
        return ", ".join(f"`{json.dumps(value)}`" for value in key["enum"])
    if key["type"] == "boolean":
        return "`true`, `false`"
    if key["type"] == "array":
        most = f" of up to {key['maxItems']:,} items" if "maxItems" in key else ""
        return "pair" if "prefixItems" in key else f"list{most}"
    bounds = [f"{word} {key[bound]:,}" for bound, word in _BOUNDS.items() if bound in key]
    return ", ".join([key.get("format") or _TYPES[key["type"]], *bounds])


def _schema(record: type) -> Schema:
    return json.loads(msgspec.json.encode(msgspec.json.schema(record)))["$defs"][record.__name__]


def _markdown_table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in [header, *rows]]
    return "".join([lines[0], "|---" * len(header) + "|\n", *lines[1:]])


if __name__ == "__main__":
    PAGE.write_text(updated_page(), encoding="utf-8")

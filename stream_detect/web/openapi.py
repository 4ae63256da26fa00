"""The OpenAPI document of the routes."""

from importlib.metadata import version
from typing import Any

import msgspec

from stream_detect.web.access import TOKEN_VARIABLE
from stream_detect.web.endpoints import ROUTES, STRATA, Route
from stream_detect.web.schemas import Failure

_FAILURES = {
    "400": "A parameter or the body is wrong.",
    "401": "The token is missing or wrong.",
    "403": "The request came from another site, or by a name that is not loopback.",
    "404": "There is no such episode, series or period.",
    "503": "Redis cannot be used.",
}
_TEXT = {"type": "string"}


def document() -> dict[str, Any]:
    records = list(dict.fromkeys([Failure, *(each for r in ROUTES for each in (r.gives, r.takes) if each)]))
    references, components = msgspec.json.schema_components(records, ref_template="#/components/schemas/{name}")
    content = {record: {"application/json": {"schema": each}} for record, each in zip(records, references, strict=True)}
    paths: dict[str, dict[str, Any]] = {}
    for route in ROUTES:
        answer = content[route.gives] if route.gives else {"text/csv": {"schema": _TEXT}}
        paths.setdefault(route.path, {})[route.method.lower()] = {
            "operationId": route.answer.__name__,
            "summary": route.answer.__doc__,
            "parameters": _parameters(route),
            **({"requestBody": {"required": True, "content": content[route.takes]}} if route.takes else {}),
            "security": [{"token": []}, *([] if route.takes else [{}])],
            "responses": {
                "200": {"description": "Done.", "content": answer},
                **{status: {"$ref": f"#/components/responses/{status}"} for status in _FAILURES},
            },
        }
    token = f"Changes need it. So does reading, if {TOKEN_VARIABLE} is set."
    return {
        "openapi": "3.1.0",
        "info": {"title": "Stream Detect", "version": version("stream-detect"), "license": {"name": "Apache-2.0"}},
        "paths": paths,
        "components": {
            "schemas": components,
            "responses": {code: {"description": text, "content": content[Failure]} for code, text in _FAILURES.items()},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": token}},
        },
    }


def _parameters(route: Route) -> list[dict[str, Any]]:
    in_path = [{"name": "id", "in": "path", "required": True, "schema": _TEXT}] if "{id}" in route.path else []
    return in_path + [
        {
            "name": name,
            "in": "query",
            "description": meaning,
            "required": name in route.required,
            "schema": {"type": "object", "additionalProperties": _TEXT} if name == STRATA else _TEXT,
        }
        for name, meaning in route.query.items()
    ]

"""Describe the API as an OpenAPI document."""

from importlib.metadata import version
from typing import Any

import msgspec

from stream_detect.web.access import TOKEN_VARIABLE
from stream_detect.web.endpoints import ENDPOINTS, STRATA, Endpoint
from stream_detect.web.schemas import ErrorResponse

_ERROR_STATUSES = {
    "400": "A parameter or the body is wrong.",
    "401": "The token is missing, wrong or revoked.",
    "403": "A reader tried to make a change, or the request came from another site or by a name that is not loopback.",
    "404": "There is no such episode, series or period.",
    "409": "The episode no longer has the `revision` that was given, so nothing was saved.",
    "503": "Redis cannot be used.",
}
_TEXT = {"type": "string"}


def document() -> dict[str, Any]:
    """Return the OpenAPI 3.1 document of all endpoints, ready for JSON."""
    types = [each for endpoint in ENDPOINTS for each in (endpoint.response_type, endpoint.body_type) if each]
    records = list(dict.fromkeys([ErrorResponse, *types]))
    references, components = msgspec.json.schema_components(records, ref_template="#/components/schemas/{name}")
    content = {record: {"application/json": {"schema": each}} for record, each in zip(records, references, strict=True)}
    paths: dict[str, dict[str, Any]] = {}
    for endpoint in ENDPOINTS:
        file_type = f"text/{endpoint.path.rpartition('.')[2]}"
        response = content.get(endpoint.response_type, {file_type: {"schema": _TEXT}})
        body = {"requestBody": {"required": True, "content": content[endpoint.body_type]}} if endpoint.body_type else {}
        paths.setdefault(endpoint.path, {})[endpoint.method.lower()] = {
            "operationId": endpoint.handler.__name__,
            "summary": endpoint.handler.__doc__,
            "parameters": _parameters(endpoint),
            **body,
            # The empty requirement says that a read may need no token.
            "security": [{"token": []}] if body else [{"token": []}, {}],
            "responses": {
                "200": {"description": "The request succeeded.", "content": response},
                **{status: {"$ref": f"#/components/responses/{status}"} for status in _ERROR_STATUSES},
            },
        }
    token = f"This is a named token, or the shared one in {TOKEN_VARIABLE}. Behind single sign-on, none is needed."
    return {
        "openapi": "3.1.0",
        "info": {"title": "Stream Detect", "version": version("stream-detect"), "license": {"name": "Apache-2.0"}},
        "paths": paths,
        "components": {
            "schemas": components,
            "responses": {
                code: {"description": text, "content": content[ErrorResponse]} for code, text in _ERROR_STATUSES.items()
            },
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": token}},
        },
    }


def _parameters(endpoint: Endpoint) -> list[dict[str, Any]]:
    in_path = [{"name": "id", "in": "path", "required": True, "schema": _TEXT}] if "{id}" in endpoint.path else []
    return in_path + [
        {
            "name": name,
            "in": "query",
            "description": meaning,
            "required": name in endpoint.required,
            "schema": {"type": "object", "additionalProperties": _TEXT} if name == STRATA else _TEXT,
        }
        for name, meaning in endpoint.query.items()
    ]

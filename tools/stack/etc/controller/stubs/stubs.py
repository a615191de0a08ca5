"""Neutron and Cinder for a cloud with no networks or volumes: every list is empty.

Nova lists a server's ports and attachments even when it has none, and without
an answer cannot show or reboot it.
"""

import json
from collections.abc import Callable
from typing import Any

_NEUTRON_PORT = "9696"


def application(environ: dict[str, Any], respond: Callable[..., Any]) -> list[bytes]:
    status, body = _answer(environ)
    respond(status, [("Content-Type", "application/json")])
    return [json.dumps(body).encode()]


def _answer(environ: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if environ["REQUEST_METHOD"] != "GET":
        return "501 Not Implemented", {"message": "No networks or volumes here."}
    path = [part for part in environ["PATH_INFO"].split("/") if part]
    if len(path) < 2:
        return "200 OK", {"versions": [_version(environ)]}
    if path[2:] not in ([], ["detail"]):
        return "404 Not Found", {"message": "No networks or volumes here."}
    return "200 OK", {path[1].replace("-", "_"): []}


def _version(environ: dict[str, Any]) -> dict[str, Any]:
    if environ["SERVER_PORT"] == _NEUTRON_PORT:
        path, version = "v2.0", {"id": "v2.0"}
    else:
        path, version = "v3", {"id": "v3.0", "min_version": "3.0", "version": "3.71"}
    link = {"rel": "self", "href": f"http://{environ['HTTP_HOST']}/{path}/"}
    return {**version, "status": "CURRENT", "links": [link]}

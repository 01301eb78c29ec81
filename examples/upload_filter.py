"""A web service that accepts an upload only if it is no near copy of an earlier one.

    pip install gunicorn
    UPLOADS=uploads gunicorn --workers 4 --pythonpath examples upload_filter:application
    curl -X PUT --data "$PDQ_HASH" http://127.0.0.1:8000/cat.jpg

The body is the upload's PDQ hash, as 64 hex digits. The workers share nothing but the folder, and
two of them never both accept near copies of each other.
"""

import json
import os
import re
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

import robust_ann as ra

uploads = ra.Collection(os.environ.get("UPLOADS", "uploads"), metric="hamming", radius=31)


def decide(method: str, name: str, body: str) -> tuple[HTTPStatus, dict[str, object]]:
    if method == "DELETE":
        return HTTPStatus.OK if uploads.delete(name) else HTTPStatus.NOT_FOUND, {}
    if method != "PUT" or not re.fullmatch("[0-9a-fA-F]{64}", body):
        return HTTPStatus.BAD_REQUEST, {"error": "PUT a hash of 64 hex digits"}
    try:
        (match,) = uploads.add_new([name], [body], [{"worker": os.getpid()}])
    except ValueError as error:
        return HTTPStatus.BAD_REQUEST, {"error": str(error)}
    if match is None:
        return HTTPStatus.CREATED, {}
    # The answer does not name the match, which may be another user's upload.
    return HTTPStatus.CONFLICT, {"error": "this is a copy of an earlier upload"}


def application(environ: dict[str, Any], start_response: Callable[..., Any]) -> list[bytes]:
    body = environ["wsgi.input"].read(100).decode("latin-1").strip()
    status, answer = decide(environ["REQUEST_METHOD"], environ["PATH_INFO"][1:], body)
    start_response(f"{status.value} {status.phrase}", [("Content-Type", "application/json")])
    return [json.dumps(answer).encode()]

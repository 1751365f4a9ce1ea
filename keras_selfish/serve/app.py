"""The routes. Only a page that has the token, on this machine or through a tunnel to it, gets any answer."""

import re
import secrets
from typing import Any

import numpy as np
from flask import Flask, Response, abort, request
from werkzeug.exceptions import HTTPException

from keras_selfish.errors import SelfishError
from keras_selfish.report.packing import to_json
from keras_selfish.serve.session import Result, Session

MAX_REQUEST_BYTES = 4 * 2**20
_MOST_DRAWN, _MOST_LISTED = 100, 2000
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # any port, since a tunnel may have another
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def make_app(session: Session, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = MAX_REQUEST_BYTES
    _guard(app, token)

    def shown() -> Result:
        return session.shown(_field("result", str)) or abort(409, "The result has changed. Reload this page.")

    def items(most: int) -> np.ndarray:
        wanted = _field("items", list)
        if len(wanted) > most or not all(type(item) is int and 0 <= item < len(shown().gallery) for item in wanted):
            abort(400, f"items must be at most {most} numbers of entries.")
        return np.array(wanted, int)

    @app.get("/")
    def page() -> str:
        return session.latest().page

    @app.post("/state")
    def state() -> Response:
        return _json(session.state())

    @app.post("/list")
    def listed() -> Response:
        kinds: dict[str, Any] = {"queue": str, "text": str, "equals": dict, "least": int | float | None, "sort": int}
        query, result = {name: _field(name, kind) for name, kind in kinds.items()}, shown()
        try:
            found = session.select(result, **query)
        except (LookupError, TypeError, ValueError, OverflowError):
            abort(400, "There is no such queue or filter.")
        return Response(found.astype("<i4").tobytes(), mimetype="application/octet-stream")

    @app.post("/table")
    def table() -> Response:
        return _json({"table": shown().gallery.table(items(_MOST_LISTED))})

    @app.post("/entries")
    def entries() -> Response:
        return _json(session.entries(shown(), items(_MOST_DRAWN), evolved=False))

    @app.post("/evolution")
    def evolution() -> Response:
        return _json(session.entries(shown(), items(1), evolved=True))

    @app.post("/verdicts")
    def verdicts() -> Response:
        return _json(session.verdicts(shown()))

    @app.post("/judge")
    def judge() -> Response:
        lines = _field("table", list)
        is_text = all(isinstance(line, list) and all(isinstance(cell, str) for cell in line) for line in lines)
        if not is_text or len(set(map(len, lines))) != 1 or lines[0][:2] != ["id", "verdict"]:
            abort(400, "table must be lines of text under a header that begins with id and verdict.")
        columns = {name: cells for name, *cells in zip(*lines, strict=True)}
        return _json(session.judge(session.shown(_field("result", str)) or session.result, columns))

    @app.post("/train")
    def train() -> Response:
        session.train()
        return _json({})

    @app.post("/export")
    def export() -> Response:
        if (form := _field("format", str)) not in session.folder.exports:
            abort(400, "There is no such format.")
        session.export(form)
        return _json({})

    return app


def _guard(app: Flask, token: str) -> None:
    @app.before_request
    def admit() -> None:
        host = request.headers.get("Host", "")
        if not _LOOPBACK.fullmatch(host) or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "This server answers only its own page, at 127.0.0.1 or localhost.")
        given = request.headers.get("Authorization", "").removeprefix("Bearer ") or request.args.get("token", "")
        if not secrets.compare_digest(given.encode(errors="replace"), token.encode()):
            abort(403, "Open the whole address that keras-selfish serve printed, with its token.")

    @app.after_request
    def with_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(HTTPException)
    def refused(error: HTTPException) -> Response:
        return _text(error.description or error.name, error.code or 500)

    @app.errorhandler(SelfishError)
    def unusable(error: SelfishError) -> Response:
        return _text(str(error), 400)

    @app.errorhandler(OSError)
    def failed(error: OSError) -> Response:
        return _text(f"The server cannot use its disk: {error.strerror}. New verdicts wait in this tab.", 503)


def _field(name: str, kind: Any) -> Any:
    body = request.get_json()
    if not isinstance(body, dict) or not isinstance(body.get(name), kind):
        abort(400, f"The request lacks a proper {name}.")
    return body.get(name)


def _json(value: object) -> Response:
    return Response(to_json(value), mimetype="application/json")


def _text(message: str, status: int) -> Response:
    return Response(message.encode(errors="replace"), status, mimetype="text/plain")

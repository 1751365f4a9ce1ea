"""Listening on 127.0.0.1."""

import logging
import secrets
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import waitress

from keras_selfish.errors import InputError
from keras_selfish.serve.app import MAX_REQUEST_BYTES, make_app
from keras_selfish.serve.folders import open_folder
from keras_selfish.serve.session import Session

_HOST, _USUAL_PORT = "127.0.0.1", 8765
_THREADS = 8


@contextmanager
def listening(folder: Path, port: int | None) -> Iterator[tuple[str, Any]]:
    """Yield the page's address, and a server whose `run` answers until it is interrupted."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it warns whenever a request has to wait
    with _bound(port) as listener, closing(Session(open_folder(folder))) as session:
        token = secrets.token_urlsafe(24)
        options = {"threads": _THREADS, "max_request_body_size": MAX_REQUEST_BYTES, "max_request_header_size": 2**16}
        server = waitress.create_server(make_app(session, token), sockets=[listener], **options)
        yield f"http://{_HOST}:{listener.getsockname()[1]}/?token={token}", server


def _bound(port: int | None) -> socket.socket:
    if port is None:
        with suppress(OSError):
            return socket.create_server((_HOST, _USUAL_PORT))
    try:
        return socket.create_server((_HOST, port or 0))
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InputError(
            f"Port {port} cannot be used ({cause}). Choose another, or take a free one with --port 0."
        ) from None

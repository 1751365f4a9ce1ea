"""A server in this process, and a folder for it that exists only in memory."""

import threading
from contextlib import contextmanager

from werkzeug.serving import WSGIRequestHandler, make_server

from keras_selfish.labels import review
from keras_selfish.serve.app import make_app
from keras_selfish.serve.folders import Folder
from keras_selfish.serve.session import Session

TOKEN = "open-sesame"


class MemoryFolder(Folder):
    command, update, exports = "relabel", "Train", {}

    def __init__(self, path, report, data):
        super().__init__(path)
        self.report, self.data, self.verdicts, self.saves = report, data, list(report.verdicts), 0

    def load(self):
        def store(table):
            new = review.verdicts_in(table, self.data, None, review.row_finder(self.data))
            self.verdicts, self.saves = review.merge(self.verdicts, new), self.saves + 1
            return str(self.saves - 1)

        return self.report, self.verdicts, store

    def version(self):
        return str(self.saves)

    def held(self):
        return self.verdicts


class _Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@contextmanager
def serving(folder):
    """Yields the page's address."""
    session = Session(folder)
    server = make_server("127.0.0.1", 0, make_app(session, TOKEN), threaded=True, request_handler=_Quiet)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}/?token={TOKEN}"
    finally:
        server.shutdown()
        session.close()

"""A command that the page has started. It runs in a process of its own, so its failure leaves the server as it was."""

import itertools
import re
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence

from keras_selfish.report.gallery import Fields, cut

_MOST_LINES = 30
_BAR = re.compile(r"(\d+)%\|[^|]*\|")  # of `console.progress`
_NUMBERS = itertools.count(1)


class Job:
    def __init__(self, title: str, arguments: Sequence[str]) -> None:
        self._title, self._number, self._began = title, next(_NUMBERS), time.monotonic()
        self._lines: deque[str] = deque(maxlen=_MOST_LINES)
        self._share: float | None = None
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "keras_selfish.cli.main", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    @property
    def running(self) -> bool:
        return self._reader.is_alive()

    def state(self) -> Fields:
        running = self.running
        return {
            "number": self._number,
            "title": self._title,
            "running": running,
            "failed": not running and self._process.returncode != 0,
            "seconds": round(time.monotonic() - self._began),
            "share": self._share,
            "lines": list(self._lines.copy()),
        }

    def stop(self) -> None:
        """Its finished steps are kept, and the same command goes on from there."""
        self._process.terminate()
        self._reader.join()

    def _read(self) -> None:
        with self._process as process:
            for line in filter(None, map(str.strip, process.stdout or ())):
                if self._share is not None:
                    self._lines.pop()
                bar = _BAR.search(line)
                self._share = int(bar[1]) / 100 if bar else None
                self._lines.append(cut(_BAR.sub("", line).replace("`", ""), 1000))

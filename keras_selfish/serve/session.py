"""What the server does for its pages, apart from HTTP."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from keras_selfish.backend import own_process
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError, SelfishError
from keras_selfish.labels.base import Verdict
from keras_selfish.report import charts, packing
from keras_selfish.report.content import Figure, counted
from keras_selfish.report.gallery import Fields, Queue
from keras_selfish.report.page import Live, gallery_of, render_page
from keras_selfish.serve.folders import Folder
from keras_selfish.serve.jobs import Job
from keras_selfish.serve.selection import Selection


class Result:
    """One result of a folder. Its items keep their numbers for as long as a page shows it."""

    def __init__(self, folder: Folder, earlier: "Result | None") -> None:
        self._folder, self.stamp = folder, folder.stamp() or "unpublished"
        self.report, followed, self.store = folder.load()
        self.gallery, self.followed = gallery_of(self.report), set(followed)
        self.queues, self._news = dict(self.gallery.queues), list[str]()
        if earlier:
            self._compare(earlier)
        self.selection = Selection(self.gallery, self.queues)

    @cached_property
    def page(self) -> str:
        setup = {"result": self.stamp, "queues": packing.queue_fields(self.report, self.queues)}
        return render_page(
            self.report, self.gallery, Live(setup, self._folder.update, [*self._folder.exports], self._news)
        )

    def _compare(self, earlier: "Result") -> None:
        before = earlier.gallery.outcomes()
        changed = [name for name, outcome in self.gallery.outcomes().items() if before.get(name, outcome) != outcome]
        self._news.append(f"This result differs from the last in {counted(len(changed), 'row')}.")
        if changed:
            self.queues["news"] = Queue("Changed just now", self._news[0], self.gallery.of_ids(changed))
        figures = {figure.name: figure for figure in earlier.report.trust}
        for figure in self.report.trust:
            was = f", and was {_stated(figures[figure.name])}" if figure.name in figures else ""
            self._news.append(f"{figure.name}: {_stated(figure)}{was}.")


class Session:
    def __init__(self, folder: Folder) -> None:
        self.folder, self.result = folder, Result(folder, None)
        self._earlier = self.result
        self._job: Job | None = None
        self._untrained: tuple[tuple[str, str], int] = (("", ""), 0)
        # Saving a verdict must wait neither for pictures nor for a network.
        self._judging, self._loading, self._drawing, self._evolving, self._starting = (
            threading.Lock() for _ in range(5)
        )

    def shown(self, stamp: str) -> Result | None:
        """A page goes on with its result until it has saved its verdicts."""
        return next((one for one in (self.result, self._earlier) if one.stamp == stamp), None)

    def latest(self) -> Result:
        """A result that a command is still writing is read at a later call."""
        with self._loading:
            if self.folder.stamp() not in ("", self.result.stamp) and not (self._job and self._job.running):
                with suppress(SelfishError, OSError), self._evolving:
                    self._earlier, self.result = self.result, Result(self.folder, self.result)
            return self.result

    def state(self) -> Fields:
        job = self._job and self._job.state()  # first, so that a job that has ended comes with its result
        result = self.latest()
        with self._judging:
            key = (result.stamp, self.folder.version())
            if key != self._untrained[0]:
                self._untrained = key, len({one.id for one in result.followed.symmetric_difference(self.folder.held())})
        return {"result": result.stamp, "version": key[1], "untrained": self._untrained[1], "job": job}

    def select(self, result: Result, **query: object) -> np.ndarray:
        with self._drawing:
            return result.selection.select(**query)  # type: ignore[arg-type]

    def entries(self, result: Result, items: np.ndarray, evolved: bool) -> Fields:
        with self._evolving if evolved else self._drawing, own_process():
            return packing.batch(result.gallery, list(result.gallery.drawn(items, evolved)))

    def verdicts(self, result: Result) -> Fields:
        """With the entries that they are on."""
        with self._judging:
            version, held = self.folder.version(), self.folder.held()
        table = result.gallery.table(result.gallery.of_ids([one.id for one in held]))
        return {"version": version, "verdicts": _fields(held), "table": table}

    def judge(self, result: Result, columns: Mapping[str, list[str]]) -> Fields:
        """Returns once the verdicts are on the disk, with all that are now held on their ids."""
        name, count, ids = Path("The page's verdicts"), len(columns["id"]), set(columns["id"])
        table = Table(name, dict(columns), {one: one for one in columns}, {}, [*range(1, count + 1)], [name] * count)
        with self._judging:
            before = result.store(table)
            version, held = self.folder.version(), self.folder.held()
        return {"before": before, "version": version, "verdicts": _fields([one for one in held if one.id in ids])}

    def train(self) -> None:
        self._start(self.folder.update, [self.folder.command, f"--run={self.folder.path}"])

    def export(self, form: str) -> None:
        path = self.folder.path.resolve()
        options, out = self.folder.exports[form], path.with_name(f"{path.name}-{form.lower() or 'export'}")
        self._start(f"Export to {out}", ["export", f"--run={self.folder.path}", f"--out={out}", *options])

    def close(self) -> None:
        if self._job:
            self._job.stop()

    def _start(self, title: str, arguments: Sequence[str]) -> None:
        with self._starting:
            if self._job and self._job.running:
                raise InputError("Wait for the work that is under way.")
            self._job = Job(title, arguments)


def _fields(verdicts: Sequence[Verdict]) -> list[Fields]:
    return [packing.verdict_fields(one) for one in verdicts]


def _stated(figure: Figure) -> str:
    ends = [charts.formatted(end, figure.unit) for end in figure.interval or () if charts.is_known(end)]
    return charts.stated(figure) + f" ({' to '.join(ends)})" * (len(ends) == 2)

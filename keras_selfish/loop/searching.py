"""Searching pairs of frames, here or on Ray. A pair that cannot be searched gives its cause, and stops no other."""

import functools
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_selfish import backend, console
from keras_selfish.errors import SelfishError
from keras_selfish.files import Arrays
from keras_selfish.sky.files import planes
from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.images.frames import read_frames
from keras_selfish.tasks.scan import night
from keras_selfish.tasks.scan.pairs import Pair
from keras_selfish.tasks.scan.search import Reader, search_frames


@dataclass(frozen=True)
class Settings:
    """What a search depends on, besides its frames."""

    register: bool
    seed: int
    fitted: bytes | None  # a run's one file


@dataclass(frozen=True)
class Outcome:
    found: Arrays  # only a `cause`, if the pair could not be searched
    planes: np.ndarray | None = None
    lasting: bool = True  # whether the same files would always give this


def stored_run(folder: Path) -> bytes:
    backend.start_quietly()
    from keras_selfish.loop.predict import open_fitted

    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        open_fitted(folder).save(Path(scratch) / "run.npz")
        stored = (Path(scratch) / "run.npz").read_bytes()
    _reader(stored)  # a run of the wrong kind is refused now, and not frame by frame
    return stored


def search_all(
    frames: Sequence[Pair], settings: Settings, workers: int, address: str | None
) -> Iterator[tuple[int, Outcome]]:
    """Each frame's number and outcome, as they finish."""
    order = sorted(range(len(frames)), key=lambda number: frames[number].template)
    if not frames or not (workers or address):
        try:
            yield from ((number, search_pair(frames[number], settings)) for number in order)
        finally:
            _template.cache_clear()
        return
    backend.start_quietly()
    from keras_selfish.evolve.cluster import connect

    with connect(address, workers) as ray:
        task, shared, waiting = ray.remote(num_cpus=1)(search_pair), ray.put(settings), order[::-1]
        running: dict[object, int] = {}
        console.say(f"Searching on {workers or 'all'} Ray worker{'s' * (workers != 1)}.")
        while waiting or running:
            while waiting and len(running) < (workers or len(frames)):
                running[task.remote(frames[waiting[-1]], shared)] = waiting[-1]
                waiting.pop()
            (done,), _ = ray.wait(list(running))
            try:
                outcome = ray.get(done)
            except (ray.exceptions.WorkerCrashedError, ray.exceptions.OutOfMemoryError):
                outcome = _failed("its worker kept dying; if memory ran out, use fewer workers", lasting=False)
            yield running.pop(done), outcome


def search_pair(frame: Pair, settings: Settings) -> Outcome:
    reader = _reader(settings.fitted) if settings.fitted else None
    were_read = False  # a fault in reading may be the disk's, and pass
    try:
        with console.collect_warnings() as warnings:
            template = _template(frame.template, frame.template_digest)
            images = {frame.template: template, frame.science: planes.read_with_planes(frame.science)}
            were_read = True
            pair = read_frames(frame.science, frame.template, settings.register, lambda spec: images[str(spec)])
            found = search_frames(*pair, frame.name, reader, settings.seed)
        found, kept = night.to_keep(found, pair[0], template)
    except SelfishError as error:
        return _failed(str(error).replace(frame.science, frame.name), lasting=were_read)
    except Exception as error:  # pixels can be wrong in more ways than any check foresees
        return _failed(f"its search failed ({type(error).__name__}: {error})", lasting=False)
    return Outcome(found | {"warnings": np.array(warnings, str)}, kept)


def _failed(cause: str, lasting: bool) -> Outcome:
    return Outcome({"cause": np.array(" ".join(cause.split()))}, lasting=lasting)


@functools.lru_cache(1)
def _template(spec: str, _digest: str) -> Image:
    return planes.read_with_planes(spec)


@functools.lru_cache(1)
def _reader(stored: bytes) -> Reader:
    backend.start_quietly()
    from keras_selfish.loop.fitted import Fitted
    from keras_selfish.tasks.recipe import Resources
    from keras_selfish.tasks.scan.with_run import as_reader

    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        (Path(scratch) / "run.npz").write_bytes(stored)
        fitted = Fitted.open(Path(scratch) / "run.npz")
    resources = Resources(fitted.model)
    return as_reader(
        fitted.preparation, fitted.calibration, lambda data, folder: fitted.apply(data, folder, resources)[0]
    )

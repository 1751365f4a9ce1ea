"""Scanning many pairs of frames: each is searched once, here or on Ray, and kept until its files change."""

import functools
import hashlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_selfish import backend, console, files
from keras_selfish.data.problems import Problems
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.runs.ledger import RESULTS, Ledger
from keras_selfish.sky.catalogs.known import KnownSources
from keras_selfish.sky.files import planes
from keras_selfish.sky.files.fits import split_spec
from keras_selfish.sky.images.frames import read_frames
from keras_selfish.tasks.outputs import Findings
from keras_selfish.tasks.scan import outputs
from keras_selfish.tasks.scan.search import Reader, search

_KEPT = "searched"


@dataclass(frozen=True)
class Settings:
    purity: float
    register: bool
    seed: int
    fitted: bytes | None  # a run's one file


@dataclass(frozen=True)
class Pair:
    name: str
    science: str
    template: str

    @property
    def paths(self) -> list[Path]:
        return [
            path
            for spec in (self.science, self.template)
            for path in (split_spec(spec)[0], *planes.companions(spec).values())
        ]


def list_pairs(arguments: Sequence[str]) -> list[Pair]:
    """From science and template frames in turn, or from one table of them."""
    if len(arguments) == 1 and not planes.is_fits_name(arguments[0]):
        table = read_table(Path(arguments[0]))
        table.require("science", "template")
        specs = [[str(table.file(role, row)) for role in ("science", "template")] for row in range(len(table))]
        ids = table.get("id")
    elif len(arguments) % 2:
        raise InputError(f"Each science frame needs its template after it, but {len(arguments)} frames were given.")
    else:
        specs, ids = np.reshape(arguments, (-1, 2)).tolist(), [""] * (len(arguments) // 2)
    names = [name or Path(science).name for name, (science, _) in zip(ids, specs, strict=True)]
    if len(set(names)) < len(names):
        names = [name or science for name, (science, _) in zip(ids, specs, strict=True)]
    problems = Problems()
    for name in {name for name in names if names.count(name) > 1}:
        problems.add(f"{name} is the science frame of several pairs. List them in a table, each with its own id.")
    for spec in (spec for pair in specs for spec in pair if not split_spec(spec)[0].is_file()):
        problems.add(f"{spec} does not exist")
    if not specs:
        problems.add(f"{arguments[0]} has no rows")
    problems.raise_if_any()
    return [Pair(name, *(str(Path(spec).absolute()) for spec in pair)) for name, pair in zip(names, specs, strict=True)]


def stored_run(folder: Path) -> bytes:
    backend.start_quietly()
    from keras_selfish.loop.predict import open_fitted

    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        open_fitted(folder).save(Path(scratch) / "run.npz")
        return (Path(scratch) / "run.npz").read_bytes()


def scan(
    pairs: list[Pair], settings: Settings, tables: outputs.Tables, ledger: Ledger, workers: int, ray_address: str | None
) -> Findings:
    known = [path for path in (tables.catalog, tables.veto) if path]
    for path in known:
        KnownSources(path, tables.arcsec)  # a fault in it should show before the long work
    ledger.release([*known, *(path for pair in pairs for path in pair.paths)])
    names = {pair: f"{_KEPT}/{_key(pair, settings)}.npz" for pair in pairs}
    missing = [pair for pair in pairs if not (ledger.folder / names[pair]).exists()]
    if len(missing) < len(pairs):
        console.say(f"{len(pairs) - len(missing):,} of {len(pairs):,} pairs were searched before.")
    for pair, found in _searched(missing, settings, workers, ray_address):
        ledger.record(_KEPT, [names[pair]])
        files.write_arrays(ledger.folder / names[pair], found)
    frames = {pair.name: files.read_arrays(ledger.folder / names[pair]) for pair in pairs}
    with console.collect_warnings() as warnings, ledger.staging(RESULTS) as stage:
        for warning in (text for found in frames.values() for text in found["warnings"].tolist()):
            console.warn(warning)
        key = hashlib.sha256(repr((list(names.values()), tables)).encode()).hexdigest()[:16]
        findings = outputs.write(frames, tables, key, warnings, stage.folder)
    return Findings(findings.sentences, findings.metrics, stage.placed(findings.paths))


def search_pair(pair: Pair, settings: Settings) -> Arrays:
    with console.collect_warnings() as warnings:
        science, template = read_frames(pair.science, pair.template, settings.register, planes.read_with_planes)
        reader = _reader(settings.fitted) if settings.fitted else None
        found = search(science, template, pair.name, settings.purity, reader, settings.seed)
    return outputs.with_exposure(found, science) | {"warnings": np.array(warnings, str)}


def _searched(
    pairs: list[Pair], settings: Settings, workers: int, address: str | None
) -> Iterator[tuple[Pair, Arrays]]:
    if not pairs or not (workers or address):
        yield from ((pair, search_pair(pair, settings)) for pair in pairs)
        return
    backend.start_quietly()
    from keras_selfish.evolve.cluster import connect

    with connect(address, workers) as ray:
        task, shared, waiting = ray.remote(num_cpus=1)(search_pair), ray.put(settings), pairs[::-1]
        running: dict[object, Pair] = {}
        console.say(f"Searching on {workers or 'all'} Ray worker{'s' * (workers != 1)}.")
        while waiting or running:
            while waiting and len(running) < (workers or len(pairs)):
                running[task.remote(waiting[-1], shared)] = waiting[-1]
                waiting.pop()
            (done,), _ = ray.wait(list(running))
            try:
                yield running.pop(done), ray.get(done)
            except InputError as error:
                raise InputError(str(getattr(error, "cause", error))) from None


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


def _key(pair: Pair, settings: Settings) -> str:
    selectors = [split_spec(spec)[1] for spec in (pair.science, pair.template)]
    run = settings.fitted and hashlib.sha256(settings.fitted).hexdigest()
    described = (
        pair.name,
        selectors,
        list(map(files.digest, pair.paths)),
        settings.purity,
        settings.register,
        settings.seed,
        run,
    )
    return hashlib.sha256(repr(described).encode()).hexdigest()[:24]

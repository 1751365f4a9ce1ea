"""Runs of the product, and of its peers. Each keeps its result in its folder, so a benchmark can be resumed."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sep
from scipy import ndimage

from benchmarks.harness import remembered
from benchmarks.transients_data import Draw, Entry, blank_ids, cached_list, mark, read_list, recall, write_csv
from keras_selfish.data.rows import chunks
from keras_selfish.data.splits import Split, doubted_rows
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.publish import evaluate, publish
from keras_selfish.runs import config as configs
from keras_selfish.runs import rounds
from keras_selfish.runs.folder import open_run
from keras_selfish.tasks.maps.augment import over_flips
from keras_selfish.tasks.maps.search import Search
from keras_selfish.tasks.maps.trusted import TrustedRecipe
from keras_selfish.tasks.recipe import Resources
from keras_selfish.tasks.registry import make_recipe

STAR_ERRORS = (0.03, 0.1, 0.3, 1.0, 3.0)  # shares of the template that subtraction may get wrong
_ON_GIVEN = {"maps.method": "paper", "model.name": "finder"}
# One model each, with the default's backbone, solver and flip averaging: settings, and whether it sees train and gold.
PLAIN_MODELS: dict[str, tuple[dict[str, Any], bool, bool]] = {
    "primary alone, L1": ({**_ON_GIVEN, "maps.loss": "l1"}, True, False),
    "primary alone, default loss": (_ON_GIVEN, True, False),
    "gold only": ({}, False, True),
    "gold plus catalogued": ({"maps.blank_rows": False}, True, True),
}


def relabel(folder: Path, draw: Draw, seed: int, **options: Any) -> dict[str, Any]:
    """A whole run. Returns its metrics, its evaluation and its time."""

    def compute() -> dict[str, Any]:
        wall, cpu = time.perf_counter(), time.process_time()
        with open_run(folder, data=str(draw.catalog), seed=seed, restart=True, **options) as run:
            loop = Loop(run)
            metrics = publish(loop, loop.run_all()).findings.metrics
            seconds = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
            return {"metrics": metrics, "truth": evaluate(loop, draw.truth).metrics, **seconds}

    return remembered(folder.with_name(f"{folder.name}.json"), compute)


def frame_0_only(folder: Path) -> list[Entry]:
    """The run's own primaries, with an E2L that is trained and applied on cubes that repeat frame 0."""

    class StillRecipe(TrustedRecipe):
        def e2l_inputs(self, member: Any, rows: Any, targets: Any, cubes: np.ndarray) -> np.ndarray:
            return super().e2l_inputs(member, rows, targets, np.broadcast_to(cubes[:, :1], cubes.shape))

    def make() -> list[Entry]:
        copy = _copy(folder, "frame-0", "e2l", "labels*")
        with open_run(copy) as run:
            loop = Loop(run)
            loop.recipe = StillRecipe(loop.data, run.config, Resources())
            entries = _entries(loop.outputs(loop.run_all()).ours)
        shutil.rmtree(copy)
        return entries

    return cached_list(folder.with_name(f"{folder.name} frame 0.csv"), make)


def plain_model(folder: Path, name: str) -> list[Entry]:
    overrides, sees_train, sees_gold = PLAIN_MODELS[name]

    def make() -> Iterator[Entry]:
        with open_run(folder) as run:
            data, config = run.data_of(run.rounds[0]), run.config
            task = make_recipe(data, configs.update(config, overrides), Resources())
            train, gold = doubted_rows(data), np.flatnonzero(data.gold)
            trainer = task.primary.trainer
            trainer.begin(None, name, config.seed)
            split = Split(train if sees_train else train[:0], gold if sees_gold else gold[:0], gold[:0])
            task.train_primary(trainer, split, None, np.random.default_rng(0))
            for rows in chunks(train[task.objects.counts[train] == 0], 256):
                heat_maps = task.loss.heat(over_flips(trainer.predict, data.x[rows]))
                for row, heat in zip(rows, heat_maps, strict=True):
                    for one in task.objects.detect(row, heat, task.objects.blank()):
                        yield Entry(data.ids[row], *one.position, one.strength)

    return cached_list(folder.with_name(f"{folder.name} {name}.csv"), make)


def classical(folder: Path, draw: Draw, purity: float) -> list[Entry]:
    """Subtract the template, at the blur and scale that fit best, and rank sep's peaks by their S/N.

    Residuals of stars head the list unless the noise grows with the template. Truth picks the best of `STAR_ERRORS`.
    """

    def make() -> list[Entry]:
        kernel = np.exp(-np.sum(np.mgrid[-3:4, -3:4] ** 2, axis=0) / (2 * 1.5**2))
        lists: dict[float, list[Entry]] = {error: [] for error in STAR_ERRORS}
        with open_run(folder) as run:
            data = run.data_of(run.rounds[0])
            for row in doubted_rows(data):
                science, template = np.moveaxis(data.x[np.array([row])][0].astype(float), -1, 0)
                variance = 1 + 0.03 * np.abs(science) + (0.1 * science) ** 2
                fits = [_subtract(science, template, variance, blur) for blur in np.arange(-1, 2.1, 0.25)]
                difference, static = min(fits, key=lambda fit: np.sum(np.abs(fit[0]) / np.sqrt(variance)))
                stars = ndimage.maximum_filter(np.maximum(static - 2, 0), 3)
                for error, entries in lists.items():
                    scaled = difference / np.sqrt(1 + 0.03 * np.abs(science) + (error * stars) ** 2)
                    significance = ndimage.convolve(scaled, kernel, mode="constant") / np.linalg.norm(kernel)
                    peaks = sep.extract(np.ascontiguousarray(significance), 2.5, minarea=1, filter_kernel=None)
                    entries += [Entry(data.ids[row], one["xpeak"], one["ypeak"], one["peak"]) for one in peaks]
        ids = blank_ids(draw)
        return max(lists.values(), key=lambda entries: recall(entries, draw, ids, purity))

    return cached_list(folder.with_name(f"{folder.name} classical.csv"), make)


def after_review(folder: Path, draw: Draw, top: int) -> tuple[list[Entry], list[Entry]]:
    """The `top` entries of the run's list, judged by the truth in a person's place, and the next run's list."""
    before = read_list(folder / "discoveries.csv")
    judged, hits, _ = mark(before[:top], draw, {entry.id for entry in before})

    def make() -> list[Entry]:
        copy = _copy(folder, "reviewed", "labels")
        lines = [(one.id, "accept" if hit else "reject", one.x, one.y) for one, hit in zip(judged, hits, strict=True)]
        with open_run(copy) as run:
            table = write_csv(copy / "verdicts.csv", ["id", "verdict", "x", "y"], lines)
            judging = Loop(run)
            rounds.add_verdicts(run, table, judging.outputs(judging.finished()))
            loop = Loop(run)
            publish(loop, loop.run_all())
        return read_list(copy / "discoveries.csv")

    return judged, cached_list(folder.with_name(f"{folder.name} reviewed.csv"), make)


def _subtract(science: np.ndarray, template: np.ndarray, variance: np.ndarray, blur: float) -> tuple[np.ndarray, ...]:
    """The difference, and what was subtracted. A negative `blur` blurs the science image instead."""
    matched = science if blur >= 0 else ndimage.gaussian_filter(science, -blur)
    model = template if blur <= 0 else ndimage.gaussian_filter(template, blur)
    weights = 1 / variance
    for _ in range(3):
        scale = max(0, np.sum(weights * model * matched) / (np.sum(weights * model**2) + 1e-9))
        weights = 1 / (variance + (matched - scale * model) ** 2 / 9)
    # The science image's own noise stays in, so that blurring it is no way to a small residual.
    kept_noise = (science - matched) * (np.abs(matched) < 3)
    return matched + kept_noise - scale * model, scale * model


def _entries(search: Search) -> list[Entry]:
    ids, listing = search.objects.data.ids, search.listing
    lines = zip(listing.candidates, listing.scores, listing.accepted, strict=True)
    return [Entry(ids[one.row], *one.position, score, accepted) for one, score, accepted in lines]


def _copy(folder: Path, purpose: str, *left_out: str) -> Path:
    copy = folder.with_name(f"{folder.name} {purpose}")
    shutil.rmtree(copy, ignore_errors=True)
    return shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("regions", *left_out))

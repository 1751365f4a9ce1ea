"""The steps of `method`. Each computes only what its cache lacks, and none asks which kind of label it has."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from keras_selfish import console, files
from keras_selfish.data.rows import ComputedRows, FileRows, Rows, chunks, join_rows, write_rows
from keras_selfish.data.sizes import GroupedRows
from keras_selfish.data.splits import assign_folds, random_stream
from keras_selfish.loop.cache import Cache
from keras_selfish.runs.shards import ShardStore, mean_of
from keras_selfish.tasks.recipe import Recipe
from keras_selfish.tasks.records import Examples, HeldOut, Job, Member, Outcome, State, Trained

Evolved = tuple[Examples, ShardStore]  # one primary's gold examples, and their cubes


def train(recipe: Recipe, cache: Cache, previous: Outcome | None) -> list[Member]:
    members = []
    for index, split in enumerate(recipe.splits):
        step, key = cache.step("primary", index), (recipe.config.seed, cache.number)
        if not step.done:
            job = Job(step.folder, cache.title("primary", index), (*key, "primary", index))
            notes = recipe.train(split, previous, job, random_stream(*key, "notes", index))
            files.write_arrays(step.folder / "notes.npz", notes.as_arrays())
            step.finish()
        notes = recipe.notes_type.from_arrays(files.read_arrays(step.folder / "notes.npz"))
        members.append(Member(split, notes, recipe.open_primary(split, step.folder)))
    return members


def evolve_gold(recipe: Recipe, cache: Cache, primaries: list[Member]) -> list[Evolved]:
    evolved = []
    for index, member in enumerate(primaries):
        # The same draws in every super-epoch, so that their scores differ by the models alone.
        examples = recipe.gold_examples(member, random_stream(recipe.config.seed, "examples", index))
        step, title = cache.step("gold-cubes", index), cache.title("gold cubes", index)
        store = ShardStore(step.folder, "cubes", len(examples.rows), recipe.shard_rows)
        if not step.done:
            for shard, cubes in _evolve(recipe, member, examples.rows, examples.targets.__getitem__, [store], title):
                store.write(shard, cubes)
            step.finish()
        evolved.append((examples, store))
    return evolved


def train_e2l(recipe: Recipe, cache: Cache, primaries: list[Member], gold: list[Evolved]) -> Trained:
    step, examples = cache.step("e2l"), Examples.join([examples for examples, _ in gold])
    folds = e2l_folds(recipe, examples)
    held_out = partial(_held_out, recipe, cache, examples, folds, join_rows([cubes for _, cubes in gold]))
    if not step.done:
        parts = (
            _gold_inputs(recipe, member, *gold[index], step.scratch(f"inputs-{index}"))
            for index, member in enumerate(primaries)
        )
        inputs = join_rows(list(parts))

        def fit(name: str, title: str, chosen: np.ndarray) -> State:
            job = Job(step.scratch(name), cache.title(title), (recipe.config.seed, cache.number, "e2l", name))
            return recipe.train_e2l(primaries, examples, inputs, chosen, job)

        def record(fold: int, e2l: State) -> None:
            unseen = folds[fold]
            shape = (len(unseen), *recipe.apply_e2l(e2l, inputs[unseen[:1]]).shape[1:])
            blocks = (recipe.apply_e2l(e2l, inputs[piece]) for piece in chunks(unseen, recipe.shard_rows))
            write_rows(step.folder / f"held-out-{fold}.npy", shape, np.float32, blocks)

        # Estimates and thresholds come from copies of E2L that did not see the rows.
        for fold, unseen in enumerate(folds):
            record(fold, fit(str(fold), f"E2L check {fold + 1}", np.setdiff1d(np.arange(len(inputs)), unseen)))
        if plain := recipe.in_place_of_e2l(examples, inputs, held_out().outputs):
            for fold in range(len(folds)):
                record(fold, plain)
        recipe.save_e2l(plain or fit("all", "E2L", np.arange(len(inputs))), inputs.shape[1:], step.folder)
        assessment = recipe.assess(held_out(), primaries)
        cache.save_assessment(replace(assessment, figures=assessment.figures | ({"e2l_used": False} if plain else {})))
        step.finish()
    return Trained(cache.number, primaries, recipe.open_e2l(step.folder), cache.assessment(), held_out())


def relabel(recipe: Recipe, cache: Cache, trained: Trained, previous: Outcome | None) -> Outcome:
    """For a run's own doubted rows, and for new ones."""
    doubted = trained.members[0].split.doubted
    parts = recipe.by_size(doubted)
    stores: list[list[list[ShardStore]]] = []  # by member, size, and then outputs or baseline
    for index, member in enumerate(trained.members):
        step = cache.step("labels", index)
        stores.append(
            [
                [_store(cache, "labels", index, name, size, *part) for name in ("outputs", "baseline")]
                for size, part in enumerate(parts)
            ]
        )
        if step.done:
            continue
        for size, ((own, rows), (outputs, baseline)) in enumerate(zip(parts, stores[-1], strict=True)):
            targets = _targets_of(own, rows, previous)
            if cache.has("train-cubes", index):
                stored = evolve_doubted(recipe, cache, trained.members, previous)[index][size]
                shards: Iterator[tuple[int, np.ndarray]] = (
                    (n, stored[stored.span(n)]) for n in _missing([outputs, baseline])
                )
            else:
                shards = _evolve(own, member, rows, targets, [outputs, baseline], cache.title("relabelling", index))
            for shard, cubes in shards:
                span = outputs.span(shard)
                inputs = own.e2l_inputs(member, rows[span], targets(span), np.asarray(cubes, np.float32))
                outputs.write(shard, own.apply_e2l(trained.e2l, inputs))
                baseline.write(shard, cubes[:, 0])
        step.finish()

    def by_row(which: int) -> Rows:
        means = [mean_of([its[size][which] for its in stores]) for size in range(len(parts))]
        return GroupedRows(means, [rows for _, rows in parts], len(recipe.data))

    return Outcome(**vars(trained), doubted=doubted, outputs=by_row(0), baseline=by_row(1))


def evolve_doubted(
    recipe: Recipe, cache: Cache, primaries: list[Member], previous: Outcome | None
) -> list[list[ShardStore]]:
    """Optional: `relabel` makes these cubes on the fly unless they are stored. They come by member and size."""
    stores = []
    for index, member in enumerate(primaries):
        step, parts = cache.step("train-cubes", index), recipe.by_size(member.split.doubted)
        stores.append([_store(cache, "train-cubes", index, "cubes", size, *part) for size, part in enumerate(parts)])
        if step.done:
            continue
        for (own, rows), store in zip(parts, stores[-1], strict=True):
            title = cache.title("train cubes", index)
            for shard, cubes in _evolve(own, member, rows, _targets_of(own, rows, previous), [store], title):
                store.write(shard, cubes)
        step.finish()
    return stores


def cubes_to_show(recipe: Recipe, member: Member, rows: np.ndarray, previous: Outcome | None) -> list[np.ndarray]:
    found: dict[int, np.ndarray] = {}
    for own, its in recipe.by_size(rows):
        (cubes,) = own.evolve(member, [(its, own.targets(its, previous))])
        found.update(zip(its.tolist(), cubes, strict=True))
    return [found[row] for row in rows.tolist()]


def e2l_folds(recipe: Recipe, examples: Examples) -> list[np.ndarray]:
    data, rows, rng = recipe.data, examples.rows, random_stream(recipe.config.seed, "e2l folds")
    folds = assign_folds(data.groups[rows], data.labels.strata()[rows], recipe.config.e2l.folds, rng)
    return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]


def _evolve(
    recipe: Recipe,
    member: Member,
    rows: np.ndarray,
    targets: Callable[[np.ndarray], np.ndarray],
    stores: list[ShardStore],
    title: str,
) -> Iterator[tuple[int, np.ndarray]]:
    """The cubes of each shard that one of `stores` lacks. `targets` takes positions in `rows`."""
    shards = _missing(stores)
    spans = list(map(stores[0].span, shards))
    evolved = recipe.evolve(member, ((rows[span], targets(span)) for span in spans))
    with console.progress(title, len(rows), "rows", len(rows) - sum(map(len, spans))) as bar:
        for shard, cubes in zip(shards, evolved, strict=True):
            yield shard, cubes
            bar.update(len(cubes))


def _missing(stores: list[ShardStore]) -> list[int]:
    return sorted({shard for store in stores for shard in store.missing()})


def _targets_of(recipe: Recipe, rows: np.ndarray, previous: Outcome | None) -> Callable[[np.ndarray], np.ndarray]:
    return lambda positions: recipe.targets(rows[positions], previous)


def _store(cache: Cache, step: str, index: int, name: str, size: int, recipe: Recipe, rows: np.ndarray) -> ShardStore:
    return ShardStore(cache.folder_of(step, index), name + f"-{size + 1}" * bool(size), len(rows), recipe.shard_rows)


def _gold_inputs(recipe: Recipe, member: Member, examples: Examples, cubes: ShardStore, folder: Path) -> Rows:
    inputs = ShardStore(folder, "inputs", len(cubes), recipe.shard_rows)
    for shard in inputs.missing():
        span = inputs.span(shard)
        inputs.write(shard, recipe.e2l_inputs(member, examples.rows[span], examples.targets[span], cubes[span]))
    return inputs


def _held_out(recipe: Recipe, cache: Cache, examples: Examples, folds: list[np.ndarray], cubes: Rows) -> HeldOut:
    if not folds:  # there is no gold
        return HeldOut(examples, *np.empty((2, 0, *recipe.cube_shape[1:])))
    by_fold = join_rows([FileRows(cache.folder_of("e2l") / f"held-out-{fold}.npy") for fold in range(len(folds))])
    place = np.argsort(np.concatenate(folds))

    def first_frames(positions: np.ndarray) -> np.ndarray:
        pieces = chunks(positions, recipe.shard_rows)
        return np.concatenate([cubes[positions[:0]][:, 0], *(cubes[piece][:, 0].copy() for piece in pieces)])

    outputs = ComputedRows(by_fold.shape, lambda positions: by_fold[place[positions]])
    return HeldOut(examples, outputs, ComputedRows((len(cubes), *cubes.shape[2:]), first_frames), cubes)

"""Bringing a run in line with a command's inputs: go on, add a round, start again, or refuse.

New data is read beside the old, and nothing is removed before all is checked, so bad input costs nothing.
"""

import dataclasses
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from keras_selfish import console, files
from keras_selfish.data.dataset import Dataset
from keras_selfish.errors import InputError
from keras_selfish.models import given
from keras_selfish.models.given import Expectation, GivenModel
from keras_selfish.readers.checks import check_gold, has_features
from keras_selfish.runs import config as configs
from keras_selfish.runs import decoded, inputs, steps
from keras_selfish.runs.inputs import Change, Origin
from keras_selfish.runs.ledger import EVALUATION, RESULTS, Ledger, free_name, scratch_folder
from keras_selfish.runs.manifest import CONFIG, Manifest, Round
from keras_selfish.settings import ADJUSTABLE, Config, DataSettings


@dataclass(frozen=True)
class Request:
    """What a command gives. Whatever it leaves out is as the run stored it."""

    data: str | Dataset | None = None
    recipe: str | Path | None = None
    values: Mapping[str, Any] = field(default_factory=dict)
    model: GivenModel | None = None
    restart: bool = False
    reads_source: bool = True  # false for a command that only looks at results


def settle(ledger: Ledger, old: Manifest | None, request: Request) -> Manifest:
    folder, restart = ledger.folder, request.restart
    began_with = configs.update(Config(), old.config) if old else None
    stored = _stored_config(folder, began_with, request)
    settings = stored.data if stored else configs.data_settings(request.recipe, request.values)
    has_results = bool(
        old and (RESULTS in ledger.groups or any(steps.has_results(folder / one.folder) for one in old.rounds))
    )
    goes_on = has_results and not restart

    def refuse(change: str) -> None:
        if goes_on:
            another, anew = console.worded("--run", "run="), console.worded("add --restart", "pass restart=True")
            raise InputError(
                f"The run in {folder} began with other inputs: {change}. "
                f"Use another {another}, or {anew} to discard what this one has computed."
            )

    new_model = _is_new(request.model, old, goes_on)
    if new_model and request.model:
        refuse(f"it did not start from {f'the model in {path}' if (path := request.model.path) else 'this model'}")
    expects = _expectation(folder, old, request.model, goes_on)

    current = folder / old.rounds[-1].data if old else None
    old_origin, old_data = (Origin.read(current), _open_if_whole(current)) if current else (None, None)
    same_settings = began_with is not None and began_with.data == settings
    whole = old_origin is not None and old_data is not None
    source, origin, named = _find_source(
        ledger, old, request, settings, old_origin if same_settings and whole else None
    )
    named += [Path(path) for path in (request.recipe, request.model and request.model.path) if path]
    unchanged = whole and same_settings and old_origin is not None and origin.fingerprint == old_origin.fingerprint
    same_scaling = old is not None and old.scaled == expects.scaled and not (new_model and expects.scaling)
    if source is None and not (unchanged and same_scaling):
        raise InputError(
            f"The run in {folder} has to read its data again, and cannot find it. "
            f"{console.worded('Give --data', 'Pass it')} again; results and verdicts are kept if it is the same."
        )

    with scratch_folder(folder, "data") as staged:
        change, dataset = Change(), old_data
        if decoding := source is not None and (restart or not unchanged or not same_scaling):
            assert source is not None
            earlier = old_data if not restart and began_with and _decodes_alike(began_with.data, settings) else None
            origin = dataclasses.replace(origin, warnings=inputs.decode(source, settings, expects, staged, earlier))
            origin.write(staged)
            dataset = decoded.open_dataset(staged)
            change = _compare(old_data, dataset, old_origin, origin) if goes_on else Change()
            if change.conflict:
                refuse(f"the data in {origin.source} has changed ({change.conflict})")
        assert dataset is not None
        task = dataset.labels.task
        own_model = bool(request.model or (old and old.model))
        if stored and old and old.kind == task:
            config = stored
        else:
            # A run that began with a network goes on with it, whatever the default has become.
            has_network = own_model or bool(goes_on and began_with and began_with.classes.method != "kernel")
            config = configs.resolve(request.recipe, request.values, task, has_features(dataset) and not has_network)
        _check_recipe(config, dataset, own_model)
        if differences := _differences(began_with, config) if began_with else []:
            refuse("; ".join(differences))

        ledger.release(named)
        rounds = old.rounds if old else []
        if not goes_on:
            spared = {path.resolve() for path in named} if rounds else set()
            for one in rounds:
                steps.discard_steps(folder / one.folder, spared)
            ledger.remove(RESULTS, EVALUATION)
        name = rounds[-1].data if rounds else ""
        if decoding and (not goes_on or change.additions or not whole):
            if not change.additions:
                ledger.remove(name)
            name = ledger.adopt_folder(staged, "data")
        elif (
            old_origin
            and current
            and (origin := dataclasses.replace(origin, warnings=old_origin.warnings)) != old_origin
        ):
            origin.write(current)

    rounds = _next_rounds(folder, rounds, name, goes_on, change)
    digest, model_file = (old.model, old.model_file) if old else (None, "")
    if request.model and (new_model or digest == given.UNKNOWN):
        digest, model_file = request.model.digest, _store_model(ledger, request.model)
    new = Manifest(task, origin.source, digest, model_file, expects.scaled, rounds, configs.flatten(config))
    if new != old or not (folder / CONFIG).exists():
        ledger.record("config", [CONFIG])
        files.write_text(folder / CONFIG, configs.to_toml(config))
        new.write(folder)
    remove_unused_data(ledger, rounds)
    return new


def _check_recipe(config: Config, dataset: Dataset, own_model: bool) -> None:
    if config.classes.method != "kernel":
        if dataset.labels.can_lack_gold and (dataset.gold.any() or config.classes.method == "paper"):
            check_gold(dataset, needed=True)  # reading the data asks less of it
    elif own_model or not has_features(dataset):
        raise InputError(
            "The kernel recipe is for class labels on feature vectors, and brings its own model. "
            f"For other data or your own model, choose the recipe default in {console.worded('--config', 'config=')}."
        )


def round_after(folder: Path, number: int, data: str, verdicts: str) -> Round:
    """Its folder must not hold a step's file that was spared for being an input."""
    name = free_name(f"round-{number + 1}", lambda one: (folder / one).is_file() or steps.has_results(folder / one))
    return Round(number + 1, name, data, verdicts)


def remove_unused_data(ledger: Ledger, rounds: list[Round]) -> None:
    used = {one.data for one in rounds}
    ledger.remove(*(group for group in ledger.groups if re.fullmatch(r"data(-\d+)?", group) and group not in used))


def _stored_config(folder: Path, began_with: Config | None, request: Request) -> Config | None:
    """Without a recipe, `config.toml` stands in for one."""
    if began_with is None or request.recipe is not None:
        return None
    return configs.update(
        configs.read_stored(folder / CONFIG) if (folder / CONFIG).exists() else began_with, request.values
    )


def _is_new(model: GivenModel | None, old: Manifest | None, goes_on: bool) -> bool:
    if model is None or old is None:
        return model is not None
    if goes_on and old.model and model.digest != old.model and model.is_another_draw_of(old.model):
        console.warn("The run began with other untrained weights of this model. It goes on with what it has trained.")
        return False
    return old.model != model.digest and not (goes_on and old.model == given.UNKNOWN)


def _expectation(folder: Path, old: Manifest | None, model: GivenModel | None, goes_on: bool) -> Expectation:
    if model is None and old and old.model_file and old.model != given.UNKNOWN and (folder / old.model_file).exists():
        expects = given.expectation_in(folder / old.model_file)
        expects = dataclasses.replace(expects, scaled=expects.scaled or old.scaled)
    else:
        expects = model.expects if model else Expectation(old.scaled if old else True)
    return Expectation(old.scaled) if old and goes_on and old.scaled != expects.scaled else expects


def _find_source(
    ledger: Ledger, old: Manifest | None, request: Request, settings: DataSettings, known: Origin | None
) -> tuple[str | Dataset | None, Origin, list[Path]]:
    """What to read, or None if only the run's own copy is at hand; its origin; and the files that it names."""
    if isinstance(request.data, Dataset):
        return request.data, inputs.identify_arrays(request.data), []
    if request.data is not None:
        source = inputs.absolute(request.data)
    elif old is None:
        source = inputs.simulate_demo_sky(ledger)
    elif inputs.is_there(ledger.folder, old.source) and (request.reads_source or not known):
        source = old.source
    else:
        return None, known or Origin(old.source, ""), []
    origin, named = inputs.identify(ledger, source, settings, known)
    readable = (
        not (known and settings.gold_table and origin.fingerprint == known.fingerprint)
        or Path(settings.gold_table).exists()
    )
    return inputs.locate(ledger.folder, source) if readable else None, origin, named


def _open_if_whole(folder: Path) -> Dataset | None:
    with suppress(InputError):
        return decoded.open_dataset(folder)
    return None


def _compare(old: Dataset | None, new: Dataset, old_origin: Origin | None, origin: Origin) -> Change:
    if old is not None:
        return inputs.compare(old, new)
    if old_origin and old_origin.fingerprint == origin.fingerprint:
        console.warn("The run's copy of the data was damaged, and has been read again.")
        return Change()
    return Change("the run's own copy is damaged, so the two cannot be compared")


def _decodes_alike(old: DataSettings, new: DataSettings) -> bool:
    return old.image_size == new.image_size


def _differences(old: Config, new: Config) -> list[str]:
    """Those of `[data]` count only through the data that they give."""
    before, after = configs.flatten(old), configs.flatten(new)
    changed = (
        key for key in after if before[key] != after[key] and key not in ADJUSTABLE and not key.startswith("data.")
    )
    return [f"{key} was {before[key]!r} and is now {after[key]!r}" for key in changed]


def _next_rounds(folder: Path, rounds: list[Round], data: str, goes_on: bool, change: Change) -> list[Round]:
    if not goes_on:
        verdicts = rounds[-1].verdicts if rounds else ""
        return [round_after(folder, rounds[-1].number - 1 if verdicts else 0, data, verdicts)]
    *earlier, last = rounds
    if not change.additions:
        return [dataclasses.replace(one, data=data) if one.data == last.data else one for one in rounds]
    if steps.has_results(folder / last.folder):
        earlier, last = rounds, round_after(folder, last.number, data, last.verdicts)
    console.say(f"The data has {change.additions}, so the run goes on as round {last.number}.")
    return [*earlier, dataclasses.replace(last, data=data, whole_cutouts=False)]


def _store_model(ledger: Ledger, model: GivenModel) -> str:
    with ledger.staging(inputs.MODEL) as stage:
        if model.archive:
            with files.atomic(stage.folder / inputs.MODEL_FILE) as scratch:
                scratch.write_bytes(model.archive)
    return stage.moves.get(inputs.MODEL_FILE, "")

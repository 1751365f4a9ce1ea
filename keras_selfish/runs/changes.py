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
from keras_selfish.readers.checks import check_gold
from keras_selfish.runs import config as configs
from keras_selfish.runs import decoded, inputs, steps
from keras_selfish.runs.inputs import Change, Origin
from keras_selfish.runs.ledger import EVALUATION, RESULTS, Ledger, free_name, scratch_folder
from keras_selfish.runs.manifest import CONFIG, Manifest, Round
from keras_selfish.settings import ADJUSTABLE, Config, DataSettings
from keras_selfish.tasks.items.features import suits_core

# A later release has given these another value in a recipe.
_NEWER_IN_RECIPES = (
    "data.trust_folders", "train.optimizer", "train.learning_rate", "train.batch_size",
    "maps.artefact_share", "maps.reject_sharp", "maps.e2l_must_gain", "maps.epoch_samples",
    "maps.cross_fit", "maps.sharp_by_degree", "maps.injected_sources", "maps.bounded_by_count",
)  # fmt: skip
_MAY_CHANGE = {*ADJUSTABLE, "classes.caution"}  # another caution begins another round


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
    command = _Command(ledger, old, request)
    with scratch_folder(ledger.folder, "data") as staged:
        reading = command.read_data(staged)
        config = command.choose_config(reading.dataset)
        # Everything has been checked, and the folder may now change.
        ledger.release(reading.inputs)
        command.discard_unless_going_on(reading.inputs)
        data = command.keep_data(reading, staged)
    return command.record(reading, config, data)


@dataclass(frozen=True)
class _Reading:
    dataset: Dataset
    origin: Origin
    inputs: list[Path]  # every file that the command was given
    change: Change | None  # None if nothing had to be decoded


class _Command:
    def __init__(self, ledger: Ledger, old: Manifest | None, request: Request) -> None:
        self.ledger, self.folder, self.old, self.request = ledger, ledger.folder, old, request
        self.rounds = old.rounds if old else []
        self.began_with = configs.update(Config(), old.config) if old else None
        self.stored = _stored_config(self.folder, self.began_with, request)
        has_results = RESULTS in ledger.groups or any(
            steps.has_results(self.folder / one.folder) for one in self.rounds
        )
        self.goes_on = old is not None and has_results and not request.restart
        self.new_model = _is_new(request.model, old, self.goes_on)
        if self.new_model and request.model:
            path = request.model.path
            self._refuse(f"it did not start from {f'the model in {path}' if path else 'this model'}")
        self.expects = _expectation(self.folder, old, request.model, self.goes_on)
        current = self.folder / self.rounds[-1].data if old else None
        self.old_origin, self.old_data = (Origin.read(current), _open_if_whole(current)) if current else (None, None)

    def read_data(self, staged: Path) -> _Reading:
        """From the run's own copy if that still holds, and else from the source into `staged`."""
        request, old, before = self.request, self.old, self.began_with and self.began_with.data
        settings = self.stored.data if self.stored else configs.data_settings(request.recipe, request.values)
        if before and self.goes_on and not self.stored and "data.trust_folders" not in request.values:
            settings = dataclasses.replace(settings, trust_folders=before.trust_folders)
        known = self.old_origin if before == settings and self.old_data is not None else None
        source, origin, named = _find_source(self.ledger, old, request, settings, known)
        named += [Path(path) for path in (request.recipe, request.model and request.model.path) if path]
        same_scaling = old and old.scaled == self.expects.scaled and not (self.new_model and self.expects.scaling)
        unchanged = known and origin.fingerprint == known.fingerprint and same_scaling
        if known and self.old_data is not None and unchanged and (source is None or not request.restart):
            return _Reading(self.old_data, dataclasses.replace(origin, warnings=known.warnings), named, None)
        if source is None:
            raise InputError(
                f"The run in {self.folder} has to read its data again, and cannot find it. "
                f"{console.worded('Give it to relabel with --data', 'Pass it')} again; "
                "results and verdicts are kept if it is the same."
            )
        earlier = self.old_data if before and not request.restart and _decodes_alike(before, settings) else None
        origin = dataclasses.replace(origin, warnings=inputs.decode(source, settings, self.expects, staged, earlier))
        origin.write(staged)
        dataset = decoded.open_dataset(staged)
        change = _compare(self.old_data, dataset, self.old_origin, origin) if self.goes_on else Change()
        if change.conflict:
            self._refuse(f"the data in {origin.source} has changed ({change.conflict})")
        return _Reading(dataset, origin, named, change)

    def choose_config(self, dataset: Dataset) -> Config:
        request, old, task = self.request, self.old, dataset.labels.task
        began_with = self.began_with if self.goes_on else None
        own_model = bool(request.model or (old and old.model))
        if self.stored and old and old.kind == task:
            config = self.stored
        else:
            # A run goes on as it began, whatever its recipe has become in a later release.
            has_network = own_model or bool(began_with and began_with.classes.method != "kernel")
            on_core = suits_core(dataset, asked=bool(began_with)) and not has_network
            config = configs.resolve(request.recipe, request.values, task, on_core)
            if config.classes.method == "kernel" and len(dataset.x.shape) > 2 and not began_with:
                network = console.setting("classes.method", "posterior")
                console.say(
                    f"These pictures are few and small, so the run reads their edges with fixed features. "
                    f"To train a network instead, use {network}."
                )
            if began_with:
                given_now, then = {*request.values, *configs.keys_in(request.recipe)}, configs.flatten(began_with)
                config = configs.update(config, {key: then[key] for key in _NEWER_IN_RECIPES if key not in given_now})
        _check_recipe(config, dataset, own_model)
        if differences := _differences(began_with, config) if began_with else []:
            self._refuse("; ".join(differences))
        return config

    def discard_unless_going_on(self, given_files: list[Path]) -> None:
        if self.rounds and not self.goes_on:
            spared = {path.resolve() for path in given_files}
            for one in self.rounds:
                steps.discard_steps(self.folder / one.folder, spared)
            self.ledger.remove(RESULTS, EVALUATION)

    def keep_data(self, reading: _Reading, staged: Path) -> str:
        """Returns the name of its folder."""
        name, change = self.rounds[-1].data if self.rounds else "", reading.change
        whole = self.old_origin is not None and self.old_data is not None
        if change is None or (self.goes_on and whole and not change.additions):
            if reading.origin != self.old_origin:
                reading.origin.write(self.folder / name)
            return name
        if not change.additions:
            self.ledger.remove(name)
        return self.ledger.adopt_folder(staged, "data")

    def record(self, reading: _Reading, config: Config, data: str) -> Manifest:
        old, model = self.old, self.request.model
        additions = reading.change.additions if reading.change else ""
        news = additions and f"The data has {additions}"
        if not news and self.began_with and self.began_with.classes.caution != config.classes.caution:
            news = f"The caution is now {config.classes.caution}"
        rounds = _next_rounds(self.folder, self.rounds, data, self.goes_on, news)
        digest, model_file = (old.model, old.model_file) if old else (None, "")
        if model and (self.new_model or digest == given.UNKNOWN):
            digest, model_file = model.digest, _store_model(self.ledger, model)
        task, source = reading.dataset.labels.task, reading.origin.source
        new = Manifest(task, source, digest, model_file, self.expects.scaled, rounds, configs.flatten(config))
        if new != old or not (self.folder / CONFIG).exists():
            self.ledger.record("config", [CONFIG])
            files.write_text(self.folder / CONFIG, configs.to_toml(config))
            new.write(self.folder)
        remove_unused_data(self.ledger, rounds)
        return new

    def _refuse(self, change: str) -> None:
        if self.goes_on:
            another, anew = console.worded("--run", "run="), console.worded("add --restart", "pass restart=True")
            raise InputError(
                f"The run in {self.folder} began with other inputs: {change}. "
                f"Use another {another}, or {anew} to discard what this one has computed."
            )


def _check_recipe(config: Config, dataset: Dataset, own_model: bool) -> None:
    if dataset.poll and config.classes.method != "kernel":
        raise InputError(
            "Votes are repaired on features, and not by training a network. Leave out the model and its settings, "
            f"or give pictures to a pretrained network with {console.worded('--backbone auto', 'backbone=')}."
        )
    if config.classes.method != "kernel":
        if dataset.labels.needs_features:
            raise InputError(
                f"No network is trained on {dataset.labels.description}. Leave out the recipe, the model and the "
                "settings of networks. Your own model can take part through its predictions, as pred_probs."
            )
        if dataset.labels.can_lack_gold and (dataset.gold.any() or config.classes.method == "paper"):
            check_gold(dataset, needed=True)  # reading the data asks less of it
    elif own_model or not suits_core(dataset, asked=True):
        raise InputError(
            "The kernel recipe is for feature vectors and small pictures, and brings its own model. "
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
    elif settings.votes and (old is None or (old.source == old.config.get("data.votes") != settings.votes)):
        source = settings.votes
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
        key for key in after if before[key] != after[key] and key not in _MAY_CHANGE and not key.startswith("data.")
    )
    return [f"{key} was {before[key]!r} and is now {after[key]!r}" for key in changed]


def _next_rounds(folder: Path, rounds: list[Round], data: str, goes_on: bool, news: str) -> list[Round]:
    if not goes_on:
        verdicts = rounds[-1].verdicts if rounds else ""
        return [round_after(folder, rounds[-1].number - 1 if verdicts else 0, data, verdicts)]
    *earlier, last = rounds
    if not news:
        return [dataclasses.replace(one, data=data) if one.data == last.data else one for one in rounds]
    if steps.has_results(folder / last.folder):
        earlier, last = rounds, round_after(folder, last.number, data, last.verdicts)
    console.say(f"{news}, so the run goes on as round {last.number}.")
    return [*earlier, dataclasses.replace(last, data=data, whole_cutouts=False)]


def _store_model(ledger: Ledger, model: GivenModel) -> str:
    with ledger.staging(inputs.MODEL) as stage:
        if model.archive:
            with files.atomic(stage.folder / inputs.MODEL_FILE) as scratch:
                scratch.write_bytes(model.archive)
    return stage.moves.get(inputs.MODEL_FILE, "")

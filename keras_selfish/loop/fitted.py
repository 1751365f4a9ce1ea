"""A finished run as a value: all that it takes to label new rows, which includes some of the run's own."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import backend, files
from keras_selfish.data import novelty
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.sizes import at_largest
from keras_selfish.data.splits import Split
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays, nest, within
from keras_selfish.labels.kinds import KINDS
from keras_selfish.loop import steps
from keras_selfish.loop.cache import Cache
from keras_selfish.loop.closed import Loop
from keras_selfish.models.given import GivenModel
from keras_selfish.readers.features import comparable
from keras_selfish.readers.preparation import Preparation
from keras_selfish.runs import config as configs
from keras_selfish.runs import format_2
from keras_selfish.runs.manifest import FORMAT, require_known_format
from keras_selfish.settings import Config
from keras_selfish.tasks.items.own_estimator import OwnEstimator
from keras_selfish.tasks.outputs import Evolve, Outputs
from keras_selfish.tasks.recipe import Recipe, Resources
from keras_selfish.tasks.records import Assessment, Member, Outcome, Trained
from keras_selfish.tasks.registry import outputs_type, recipe_type, trains_network

FILE = "fitted.npz"
SHARING = f"{FILE} holds rows of your data. Share it only as you would share the data itself."
_NOTICE = f"""{SHARING}

It can hold hundreds or thousands of rows, as features or pixels and with their labels, the gold rows, and the names
of columns, categories and classes. The .keras models can hold rows too. data/ is a whole copy of the data, and
report.html shows some of its rows.
"""
_NO_ROWS = Split(*np.empty((3, 0), np.int64))


@dataclass(frozen=True)
class Fitted:
    config: Config
    preparation: Preparation
    super_epochs: list[Trained]  # the kept one, after any earlier ones whose labels it evolves on
    calibration: Arrays
    usual_rows: Arrays  # for `novelty`
    model: GivenModel | None
    metrics: dict[str, Any]  # of the run
    estimator: OwnEstimator | None = None  # never stored, since that would take a pickle

    @classmethod
    def of(cls, loop: Loop, history: list[Outcome], outputs: Outputs, metrics: dict[str, Any]) -> "Fitted":
        kept = outputs.outcome
        needed = history[: kept.number] if loop.recipe.follows_earlier_labels else [kept]
        return cls(
            loop.config,
            Preparation.of(loop.unreviewed),
            list(map(_in_memory, needed)),
            outputs.calibration(),
            novelty.describe(comparable(loop.data)),
            loop.run.model,
            metrics,
        )

    def apply(self, data: Dataset, scratch: Path, resources: Resources) -> tuple[Outputs, Evolve]:
        """Step 4, for rows that were read by `preparation`. The outputs are kept in `scratch`."""
        split = Split.of_new_rows(data)
        if not len(split.doubted):
            raise InputError("Every row is marked as gold, and gold keeps its label, so there is nothing to predict.")
        # No new row is of a support row's object.
        data = dataclasses.replace(at_largest(data) if self.model else data, groups=-1 - data.groups)
        if trains_network(data.labels.task, self.config):
            backend.require_settings()
        first_notes = self.super_epochs[0].members[0].notes.as_arrays()
        recipe = _recipe_type(data.labels.task, self.config, first_notes)(data, self.config, resources)
        outcomes: list[Outcome] = []
        for trained in self.super_epochs:
            members = [dataclasses.replace(member, split=split) for member in trained.members]
            cache = Cache(scratch, trained.number, len(members))
            previous = outcomes[-1] if outcomes else None
            outcomes.append(steps.relabel(recipe, cache, dataclasses.replace(trained, members=members), previous))
        outcome = outcomes[-1]
        outputs = outputs_type(data, self.config)(data, data, self.config, outcome, self.calibration)
        return outputs, lambda rows: steps.cubes_to_show(recipe, outcome.members[0], rows, previous)

    def __reduce__(self) -> tuple[Any, ...]:
        """The user's live model may not pickle, so its file stands in."""
        return type(self), tuple((vars(self) | {"model": self.model and self.model.detached()}).values())

    def save(self, path: Path) -> None:
        """With a notice for whoever shares it, inside and beside the file."""
        arrays = nest("calibration", self.calibration) | nest("usual", self.usual_rows)
        arrays |= nest("encoder", self.preparation.encoder)
        for trained in self.super_epochs:
            arrays |= nest(f"{trained.number}/e2l", trained.e2l())
            for index, member in enumerate(trained.members):
                arrays |= nest(f"{trained.number}/notes-{index}", member.notes.as_arrays())
                arrays |= nest(f"{trained.number}/primary-{index}", member.state())
        header = {
            "format": FORMAT,
            "config": configs.flatten(self.config),
            "preparation": self.preparation.to_json(),
            "model": self.model and self.model.digest,
            "metrics": self.metrics,
            "super_epochs": [[one.number, len(one.members), vars(one.assessment)] for one in self.super_epochs],
        }
        texts = {"header": files.to_json(header).encode(), "model": self.model.archive if self.model else b""}
        arrays["README"] = np.array(_NOTICE)
        files.write_text(path.with_name(f"{path.stem}-README.txt"), _NOTICE)
        files.write_arrays(path, arrays | {name: np.frombuffer(text, np.uint8) for name, text in texts.items()})

    @classmethod
    def open(cls, path: Path) -> "Fitted":
        arrays = files.read_arrays(path)
        header = json.loads(arrays["header"].tobytes())
        require_known_format(header["format"], path)
        config = configs.update(Config(), header["config"])
        preparation = Preparation.from_json(header["preparation"], within("encoder", arrays))
        if trains_network(KINDS[preparation.kind].task, config):
            backend.begin_run()
        first_notes = within(f"{header['super_epochs'][0][0]}/notes-0", arrays)
        notes_type = _recipe_type(KINDS[preparation.kind].task, config, first_notes).notes_type

        def trained(number: int, members: int, assessment: dict[str, Any]) -> Trained:
            own = within(str(number), arrays)
            primaries = [
                Member(_NO_ROWS, notes_type.from_arrays(within(f"notes-{n}", own)), within(f"primary-{n}", own).copy)
                for n in range(members)
            ]
            return Trained(number, primaries, within("e2l", own).copy, Assessment(**assessment), None)

        return cls(
            config,
            preparation,
            [trained(*entry) for entry in header["super_epochs"]],
            within("calibration", arrays),
            within("usual", arrays),
            header["model"] and GivenModel(header["model"], arrays["model"].tobytes()),
            header["metrics"],
        )


def _recipe_type(task: str, config: Config, notes: Arrays) -> type[Recipe]:
    return format_2.Format2Recipe if format_2.wrote_notes(notes) else recipe_type(task, config)


def _in_memory(trained: Trained) -> Trained:
    members = [Member(_NO_ROWS, member.notes, member.state().copy) for member in trained.members]
    return Trained(trained.number, members, trained.e2l().copy, trained.assessment, None)

"""Where a super-epoch keeps each step, so that none is computed twice and an interrupted one goes on."""

import dataclasses
from pathlib import Path

from keras_selfish import files
from keras_selfish.runs.steps import Step
from keras_selfish.tasks.records import Assessment

_FOLDERS = {
    "train": "primary",
    "evolve gold": "gold-cubes",
    "train E2L": "e2l",
    "evolve train": "train-cubes",
    "relabel": "labels",
}
_MADE_FROM = {"gold-cubes": "primary", "train-cubes": "primary", "e2l": "gold-cubes", "labels": "e2l"}


class Cache:
    """Steps are opened in the method's order. An `index` names one primary model."""

    def __init__(self, folder: Path, number: int, members: int, previous: "Cache | None" = None) -> None:
        self.folder, self.number = folder / f"super-epoch-{number:02d}", number
        self._members, self._previous = members, previous
        self._steps: dict[tuple[str, int | None], Step] = {}

    def step(self, name: str, index: int | None = None) -> Step:
        if (name, index) not in self._steps:
            self._steps[name, index] = Step(self.folder_of(name, index), self._upstream(name, index))
        return self._steps[name, index]

    def folder_of(self, name: str, index: int | None = None) -> Path:
        return self.folder / (name if index is None else f"{name}-{index + 1}")

    def has(self, name: str, index: int | None = None) -> bool:
        """Whether a step was once finished. It does not check the steps before."""
        return Step.was_finished(self.folder_of(name, index))

    def missing(self, steps: list[str]) -> list[str]:
        """Those of the steps, as a forecast names them, that are not finished."""
        last = self._members - 1
        return [step for step in steps if not self.has(_FOLDERS[step], None if step == "train E2L" else last)]

    @property
    def finished(self) -> bool:
        return self.has("labels", self._members - 1)

    def title(self, what: str, index: int | None = None) -> str:
        fold = f" {index + 1}/{self._members}" if index is not None and self._members > 1 else ""
        return f"Super-epoch {self.number}, {what}{fold}"

    def save_assessment(self, assessment: Assessment) -> None:
        files.write_json(self.folder_of("e2l") / "assessment.json", dataclasses.asdict(assessment))

    def assessment(self) -> Assessment:
        return Assessment(**files.read_json(self.folder_of("e2l") / "assessment.json"))

    def _upstream(self, name: str, index: int | None) -> list[Step]:
        cache, source = (self._previous, "labels") if name == "primary" else (self, _MADE_FROM[name])
        steps = cache._steps.items() if cache else ()
        return [step for (its, place), step in steps if its == source and (source != "primary" or place == index)]

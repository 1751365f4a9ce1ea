"""`run.json`: what a run began with, and its rounds. Writing it is what makes a change to the run count."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_selfish import files
from keras_selfish.errors import InputError

FORMAT = 3
NAME, SPARE, CONFIG = "run.json", ".run-spare.json", "config.toml"


@dataclass(frozen=True)
class Round:
    """Each review, and each addition of rows or gold, begins one. The names are of paths in the run."""

    number: int
    folder: str
    data: str  # empty once a later round with other data has labels
    verdicts: str = ""  # all of them up to this round
    whole_cutouts: bool = False  # computed in format 1, where any verdict made its whole row trusted


@dataclass(frozen=True)
class Manifest:
    kind: str  # the task
    source: str  # of the data; a relative one lies in the run
    model: str | None  # the digest of the user's own primary model
    model_file: str  # empty if Keras could not save it
    scaled: bool  # whether arrays are scaled for the model
    rounds: list[Round]
    config: dict[str, Any]

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Manifest":
        values = {field.name: entry[field.name] for field in dataclasses.fields(cls)}
        values["rounds"] = [Round(**one) for one in entry["rounds"]]
        return cls(**values)

    def write(self, folder: Path) -> None:
        for name in (SPARE, NAME):
            files.write_json(folder / name, {"format": FORMAT, **dataclasses.asdict(self)})


def exists(folder: Path) -> bool:
    return (folder / NAME).exists() or (folder / SPARE).exists()


def read_entry(folder: Path) -> tuple[dict[str, Any] | None, bool]:
    """The stored values, or None if both copies are torn; and whether `run.json` itself is whole."""
    for name in (NAME, SPARE):
        try:
            entry = files.read_json(folder / name)
        except (FileNotFoundError, InputError):
            continue
        if isinstance(entry, dict) and "format" in entry:
            require_known_format(entry["format"], folder)
            return entry, name == NAME
    return None, False


def require_known_format(number: object, subject: Path) -> None:
    if number not in range(1, FORMAT + 1):
        raise InputError(
            f"{subject} has run format {number}, and this release reads up to {FORMAT}. Upgrade keras-selfish."
        )

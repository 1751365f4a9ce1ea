"""Which science frames a command names, and the template of each."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from keras_selfish import console
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.sky.files import planes
from keras_selfish.sky.files.fits import split_spec


@dataclass(frozen=True)
class Pair:
    name: str
    science: str
    template: str
    cause: str = ""  # why it is skipped, if it is
    key: str = ""  # names its search
    template_digest: str = ""

    @property
    def named_cause(self) -> str:
        return self.cause if self.name in self.cause else f"{self.name}: {self.cause}"


def files_of(spec: str) -> list[Path]:
    """A frame's own file, and its masks and variances beside it."""
    return [split_spec(spec)[0], *planes.companions(spec).values()]


def list_pairs(arguments: Sequence[str], template: str | None = None) -> list[Pair]:
    """From one table; from science frames or their folders, with a `template`; or from each frame and its own."""
    problems = Problems()
    if len(arguments) == 1 and not planes.is_fits_name(arguments[0]) and not Path(arguments[0]).is_dir():
        specs, ids = _from_table(Path(arguments[0]), template, problems)
    else:
        specs = [(one, template) for one in _science_frames(arguments, template)] if template else _in_turn(arguments)
        ids = [""] * len(specs)
    names = [name or Path(science).name for name, (science, _) in zip(ids, specs, strict=True)]
    if len(set(names)) < len(names):
        names = [name or science for name, (science, _) in zip(ids, specs, strict=True)]
    for name in (name for name, count in Counter(names).items() if count > 1):
        problems.add(f"{name} is the science frame of several pairs. List them in a table, each with its own id.")
    for spec in (spec for pair in specs for spec in pair if not split_spec(spec)[0].is_file()):
        problems.add(f"{spec} {'is not a file' if Path(spec).exists() else 'does not exist'}")
    problems.raise_if_any()
    return [Pair(name, *(str(Path(spec).absolute()) for spec in pair)) for name, pair in zip(names, specs, strict=True)]


def _in_turn(arguments: Sequence[str]) -> list[tuple[str, str]]:
    if len(arguments) % 2:
        raise InputError(
            "Each science frame needs its template after it, but an odd number of frames was given. "
            "If they share one, name it with --template."
        )
    return list(zip(arguments[::2], arguments[1::2], strict=True))


def _science_frames(arguments: Sequence[str], template: str) -> list[str]:
    """A folder or a wildcard also brings the template, and the frames' masks and variances."""
    specs = []
    for one in arguments:
        inside = sorted(Path(one).iterdir()) if Path(one).is_dir() else None
        frames = [str(path) for path in inside or () if planes.is_fits_name(path.name) and path.name[0] != "."]
        if inside is not None and not frames:
            raise InputError(f"{one} holds no FITS file")
        specs += frames or [one]
    beside = {path.resolve() for spec in (*specs, template) for path in files_of(spec)[1:]}
    if others := [spec for spec in specs if Path(spec).resolve() in beside]:
        console.say(f"By their names, these are masks or variances of other frames: {some(others, 3)}.")
    others = [*others, *(spec for spec in specs if Path(spec).resolve() == Path(template).resolve())]
    if not (frames := [spec for spec in dict.fromkeys(specs) if spec not in others]):
        raise InputError(f"There is no science frame beside the template {template}.")
    return frames


def _from_table(path: Path, template: str | None, problems: Problems) -> tuple[list[tuple[str, str]], list[str]]:
    table = read_table(path)
    table.require("science", *["template"] * (not template))
    if not len(table):
        raise InputError(f"{path} has no rows")
    if template and any(table.get("template")):
        raise InputError(f"{path} names templates of its own, so leave out --template.")
    for role in ("science", "template")[: 1 if template else 2]:
        for row in (row for row, cell in enumerate(table[role]) if not cell):
            problems.add(f"{table.where(row)} names no {role} frame")
    problems.raise_if_any()
    rows = range(len(table))
    specs = [(str(table.file("science", row)), template or str(table.file("template", row))) for row in rows]
    return specs, table.get("id")

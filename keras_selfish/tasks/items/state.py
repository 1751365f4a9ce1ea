"""The recipe's values as plain arrays, which a run can store."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self, TypeVar, get_type_hints

import numpy as np

from keras_selfish.core.kernel import Geometry
from keras_selfish.core.outliers import Usual
from keras_selfish.files import Arrays, nest, within
from keras_selfish.tasks.classes.gold_checks import GoldCheck
from keras_selfish.tasks.records import Notes

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class ItemNotes(Notes):
    channel: Arrays  # of a reduction's `channel_type`
    is_table: bool
    spares_empty_rows: bool  # false where nearly all rows are empty, as with votes and no features
    geometry: Geometry
    usual: Usual
    gold: GoldCheck
    copies: np.ndarray  # (2, K): rows, and the first row that each is a copy of
    placeholders: np.ndarray  # rows in piles of copies that are too large to be one thing

    def as_arrays(self) -> Arrays:
        return to_arrays(self)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return from_arrays(cls, arrays)


def to_arrays(value: Any) -> Arrays:
    """Of a dataclass that holds arrays, plain values, `Arrays` and other such dataclasses."""
    arrays: Arrays = {}
    for name, part in vars(value).items():
        inner = to_arrays(part) if dataclasses.is_dataclass(part) else part
        arrays |= nest(name, inner) if isinstance(inner, dict) else {name: np.asarray(part)}
    return arrays


def from_arrays(kind: type[T], arrays: Arrays) -> T:
    def part(name: str, its_kind: Any) -> Any:
        if isinstance(its_kind, type) and dataclasses.is_dataclass(its_kind):
            return from_arrays(its_kind, within(name, arrays))
        if its_kind == Arrays:
            return within(name, arrays)
        return arrays[name] if arrays[name].ndim else arrays[name].item()

    return kind(**{name: part(name, its_kind) for name, its_kind in get_type_hints(kind).items()})

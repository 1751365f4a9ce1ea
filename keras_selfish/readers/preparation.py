"""How a run's rows were made ready for its models, so that new rows can be made ready in the same way."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from keras_selfish.data.dataset import INPUTS, Dataset
from keras_selfish.data.poll import CROWD
from keras_selfish.data.problems import Problems
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import ScaledRows, Scaling, dtype_of, finite_range, scaling_of, unscaled
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.labels.base import Labels, Scheme
from keras_selfish.labels.kinds import KINDS
from keras_selfish.labels.votes import poll_of_labels, warn_of_limits


@dataclass(frozen=True)
class Preparation:
    kind: str  # of label
    scheme: Scheme
    raw_shape: tuple[int, ...]  # of a row before scaling
    raw_dtype: str
    scaling: Scaling
    channels: tuple[str, ...]
    decoding: dict[str, Any]
    has_pred_probs: bool = False
    encoder: Arrays = dataclasses.field(default_factory=dict)  # stored beside the JSON values

    @classmethod
    def of(cls, data: Dataset[Labels]) -> "Preparation":
        raw, labels = unscaled(data.x), data.labels
        return cls(
            kind=labels.kind,
            scheme=labels.scheme(data.gold),
            raw_shape=tuple(raw.shape[1:]),
            raw_dtype=dtype_of(raw).name,
            scaling=scaling_of(data.x),
            channels=data.channels,
            decoding=data.decoding,
            has_pred_probs=data.pred_probs is not None,
            encoder=data.encoder,
        )

    def to_json(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if name != "encoder"}
        return values | {"scaling": self.scaling.to_json()}

    @classmethod
    def from_json(cls, entry: Mapping[str, Any], encoder: Arrays) -> "Preparation":
        tuples = {name: tuple(entry[name]) for name in ("raw_shape", "channels")}
        fields: dict[str, Any] = {**entry, **tuples, "scaling": Scaling.from_json(entry["scaling"])}
        return cls(**fields, encoder=encoder)

    @property
    def form(self) -> str:
        """What the run's rows came as: one of `features.FORMS`."""
        return str(self.decoding.get(INPUTS, {}).get("form", "arrays"))

    def scaled(self, raw: Rows, name: str, problems: Problems) -> ScaledRows:
        if _without_single_channel(raw.shape[1:]) != _without_single_channel(self.raw_shape):
            raise InputError(f"The rows of {name} have the shape {raw.shape[1:]}, but the run's had {self.raw_shape}")
        finite_range(raw, name, problems, masked=len(raw.shape) > 2)
        return ScaledRows(raw, self.scaling)

    def require_kind(self, found: type[Labels], name: str) -> None:
        if found.kind != self.kind:
            raise InputError(f"{name} holds {found.description}, but the run learnt {KINDS[self.kind].description}")

    def labelled(self, data: Dataset[Labels | None], name: str) -> Dataset[Labels]:
        """New rows with their labels in the run's terms, or with blank ones if they came with none."""
        labels = data.labels or KINDS[self.kind].absent(len(data), self.scheme)
        self.require_kind(type(labels), name)
        poll = data.poll or (poll_of_labels(labels) if CROWD in self.decoding else None)
        if poll:
            poll = dataclasses.replace(poll, crowd=self.decoding.get(CROWD, {"annotators": [], "compares": False}))
            warn_of_limits(poll)
        prepared: Dataset[Any] = dataclasses.replace(data, labels=labels.following(self.scheme), poll=poll)
        return prepared


def _without_single_channel(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(shape[:2]) if tuple(shape[2:]) == (1,) else tuple(shape)

"""The sections of a config.

A field's default is what a stored run that lacks the key gets, so it must never change. Recipes live in `configs/`.
"""

from dataclasses import dataclass, field
from typing import Any

from keras_selfish.data.settings import DataSettings
from keras_selfish.tasks.classes.settings import ClassSettings
from keras_selfish.tasks.maps.settings import MapSettings

_OPTIMIZERS = ("adam", "adamw", "sgd", "rmsprop")


def _within(default: float, low: float, high: float = float("inf")) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _one_of(*choices: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class Solver:
    optimizer: str = _one_of(*_OPTIMIZERS)
    learning_rate: float = _within(1e-3, 0)
    momentum: float = _within(0.0, 0, 1)
    beta_1: float = _within(0.9, 0, 1)
    beta_2: float = _within(0.999, 0, 1)
    epsilon: float = _within(1e-7, 0)
    weight_decay: float = _within(0.0, 0)


@dataclass(frozen=True)
class Training(Solver):
    epochs: int = _within(1, 0)
    batch_size: int = _within(64, 1)
    schedule: str = _one_of("constant", "cosine")


@dataclass(frozen=True)
class ModelSettings:
    name: str = "auto"
    width: int = _within(16, 1, 1024)
    depth: int = _within(6, 1, 6)


@dataclass(frozen=True)
class GoldSettings:
    folds: int = _within(1, 1, 20)
    held_share: float = _within(1.0, 0.01, 1)
    held_max: int = _within(0, 0)


@dataclass(frozen=True)
class TrainSettings(Training):
    optimizer: str = _one_of(*_OPTIMIZERS, "muon")
    restart: bool = False


@dataclass(frozen=True)
class SupportSettings(Solver):
    steps: int = _within(0, 0, 1000)
    batch_size: int = _within(8, 1)
    pool: int = _within(4, 2)
    coupled_decay: bool = True


@dataclass(frozen=True)
class EvolveSettings(Solver):
    steps: int = _within(10, 1, 1000)
    last_layers: int = _within(0, 0)
    frame_stride: int = _within(1, 1)
    dtype: str = _one_of("float32", "float16")
    engine: str = "auto"
    memory_mb: int = _within(1024, 1)
    shard_rows: int = _within(1024, 1)


@dataclass(frozen=True)
class E2LSettings(Training):
    width: int = _within(8, 1, 1024)
    folds: int = _within(2, 2, 20)


@dataclass(frozen=True)
class LoopSettings:
    super_epochs: int = _within(1, 1)
    stop_early: bool = False
    keep: str = _one_of("last", "best")
    tolerance: float = _within(0.0, 0)


@dataclass(frozen=True)
class Config:
    seed: int = _within(0, 0, 2**31 - 1)
    data: DataSettings = field(default_factory=DataSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    gold: GoldSettings = field(default_factory=GoldSettings)
    train: TrainSettings = field(default_factory=TrainSettings)
    support: SupportSettings = field(default_factory=SupportSettings)
    evolve: EvolveSettings = field(default_factory=EvolveSettings)
    e2l: E2LSettings = field(default_factory=E2LSettings)
    loop: LoopSettings = field(default_factory=LoopSettings)
    classes: ClassSettings = field(default_factory=ClassSettings)
    maps: MapSettings = field(default_factory=MapSettings)


# No stored step depends on these, so they may change in a run that has begun.
ADJUSTABLE = frozenset(
    {"loop.super_epochs", "loop.stop_early", "loop.keep", "loop.tolerance", "classes.threshold", "maps.purity"}
)

"""The sections of a config.

A field's default is what a stored run that lacks the key gets, so it must never change. Recipes live in `configs/`.
"""

from dataclasses import dataclass, field
from typing import Any

from keras_selfish import limits
from keras_selfish.errors import InputError

COLUMNS = (
    "id", "file", "label", "gold", "gold_label", "object", "science", "template", "target",
    "x", "y", "ra", "dec", "text",
)  # fmt: skip
_LOSSES = {"choices": ("l1", "l2", "bce")}
_OPTIMIZERS = ("adam", "adamw", "sgd", "rmsprop")


def _within(default: float, low: float, high: float = float("inf")) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _one_of(*choices: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class DataSettings:
    # Gold rows of sources that cannot mark them: the last N rows of IDX and TFDS, a stratified draw from class
    # folders. -1 is 15% of the rows (the paper's 9,000 of MNIST), or none when there is a `gold_table`.
    gold_rows: int = -1
    trust_folders: bool = True  # whether -1 draws gold from class folders. Of the recipes, only the paper's does.
    gold_table: str = ""  # a second table, of gold rows
    columns: dict[str, str] = field(default_factory=dict)  # our name -> the header in the user's table
    encoding: str = ""  # of tables that are not Unicode; empty is Windows-1252, with a warning
    pixel_origin: int = 0  # the x and y of the first pixel
    image_size: int = 0  # class images are resized to a square of this side; 0 chooses from the images
    tfds_dir: str = ""  # empty is TFDS's own default
    tfds_split: str = "train"
    max_rows: int = 0  # keep only the first N rows that are not gold; 0 keeps all
    array: str = ""  # an .npy file, or a sparse matrix, with the x of each row of the table
    pred_probs: str = ""  # a file of each row's class probabilities, from the user's own model
    ignore: str = ""  # columns that are not features, between commas; * stands for any text
    backbone: str = ""  # a pretrained network: auto, a name on Hugging Face, or a folder
    alert_score: float = 0.5  # an alert's source is catalogued if the survey's real-bogus score is at least this
    alert_table: str = ""  # or else if this table lists it
    task: str = _one_of("auto", "classes", "multilabel", "regression")
    votes: str = ""  # a table of several annotators' labels

    def __post_init__(self) -> None:
        ranges = {
            "gold_rows": (-1, limits.MAX_ROWS),
            "pixel_origin": (0, 1),
            "alert_score": (0, 1),
            "image_size": (0, limits.MAX_MODEL_SIDE),
            "max_rows": (0, limits.MAX_ROWS),
        }
        for name, (low, high) in ranges.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"data.{name} must be from {low} to {high:,}; received {getattr(self, name)}")
        for name in self.columns:
            if name not in COLUMNS:
                raise InputError(f"data.columns.{name} is not a column that is read; they are {', '.join(COLUMNS)}")
        if self.encoding:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"data.encoding must name a code page, such as cp1251: {self.encoding!r}") from None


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
class ClassSettings:
    method: str = field(default="paper", metadata={"choices": ("paper", "posterior", "kernel")})
    landmarks: int = field(default=1000, metadata={"range": (10, 10_000)})  # rows that the kernel compares others with
    caution: str = _one_of("auto", "high", "low")
    threshold: float = field(default=0.0, metadata={"range": (0, 1)})
    augment: bool = False
    warm_up_steps: int = field(default=0, metadata={"range": (0, 10**7)})
    min_steps: int = field(default=0, metadata={"range": (0, 10**7)})
    max_epochs: int = field(default=0, metadata={"range": (0, 10**7)})
    e2l_min_steps: int = field(default=0, metadata={"range": (0, 10**7)})
    self_training: float = field(default=0.0, metadata={"range": (0, 100)})


@dataclass(frozen=True)
class MapSettings:
    method: str = field(default="paper", metadata={"choices": ("paper", "trusted")})
    purity: float = 0.9  # of the accepted discoveries
    sigma: float = field(default=1.2, metadata={"range": (0.5, 20)})  # of a source in a heat map, in pixels
    loss: str = field(default="l1", metadata=_LOSSES)
    e2l_loss: str = field(default="l1", metadata=_LOSSES)
    target_scale: float = field(default=100.0, metadata={"range": (1e-3, 1e6)})  # under l1 and l2
    shift: float = field(default=20 / 256, metadata={"range": (0, 0.5)})  # the largest, as a share of the side
    hard_threshold: float = field(default=0.5, metadata={"range": (0, 1)})  # of the hard cosine similarity
    epoch_samples: int = field(default=0, metadata={"range": (0, 10**9)})  # 0 visits each row once
    e2l_epoch_samples: int = field(default=0, metadata={"range": (0, 10**9)})
    blank_rows: bool = True  # whether the trusted method learns from blank rows outside gold
    artefact_share: float = _within(0.0, 0, 1)  # of training pairs that get a cosmic ray or a hot pixel
    reject_sharp: bool = False  # whether a candidate that is sharper than a star loses its strength
    e2l_must_gain: bool = False  # whether the trusted method's E2L is used only where held-out gold shows a gain
    cross_fit: bool = False  # whether each primary leaves its fold of the blank rows outside gold out of training
    sharp_by_degree: bool = False  # whether `reject_sharp` takes the more strength, the sharper a candidate is
    injected_sources: int = _within(0, 0, 10**6)  # a catalogue with fewer is filled up in training with injected ones
    bounded_by_count: bool = False  # whether, without gold, the count of missed sources limits the accepted list
    injections: int = _within(0, 0, 100_000)  # that measure the completeness by S/N
    veto_table: str = ""  # of known variables and asteroids
    veto_arcsec: float = _within(2.0, 0, 3600)

    def __post_init__(self) -> None:
        if not 0 < self.purity < 1:
            raise InputError(f"maps.purity must be above 0 and below 1; received {self.purity}")
        if self.method == "trusted" and (self.loss, self.e2l_loss) != ("bce", "bce"):
            raise InputError("maps.method 'trusted' works on logits, so maps.loss and maps.e2l_loss must be 'bce'")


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
    | {"maps.injections", "maps.veto_table", "maps.veto_arcsec"}
)

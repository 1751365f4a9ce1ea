"""The `[maps]` section of a config: all that is particular to image-like labels."""

from dataclasses import dataclass, field

from keras_selfish.errors import InputError

_LOSSES = {"choices": ("l1", "l2", "bce")}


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

    def __post_init__(self) -> None:
        if not 0 < self.purity < 1:
            raise InputError(f"maps.purity must be above 0 and below 1; received {self.purity}")
        if self.method == "trusted" and (self.loss, self.e2l_loss) != ("bce", "bce"):
            raise InputError("maps.method 'trusted' works on logits, so maps.loss and maps.e2l_loss must be 'bce'")

"""The `[maps]` section of a config: all that is particular to image-like labels."""

from dataclasses import dataclass

from keras_selfish.errors import InputError


@dataclass(frozen=True)
class MapSettings:
    purity: float = 0.9

    def __post_init__(self) -> None:
        if not 0 < self.purity < 1:
            raise InputError(f"maps.purity must be between 0 and 1; received {self.purity}")

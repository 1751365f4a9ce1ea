"""The objects of each kind of image-like label."""

from collections.abc import Callable

from keras_selfish.data.dataset import Dataset
from keras_selfish.files import Arrays
from keras_selfish.settings import Config
from keras_selfish.sky.sources.flux import Seeing
from keras_selfish.tasks.maps.masks import Masks
from keras_selfish.tasks.maps.objects import Objects
from keras_selfish.tasks.maps.sources import Sources

_OBJECTS: dict[str, Callable[[Dataset, Config, Arrays], Objects]] = {
    "sources": lambda data, config, traits: Sources(
        data, config.maps, Seeing(*traits["seeing"].tolist()) if traits else None
    ),
    "masks": lambda data, config, traits: Masks(data),
}


def objects_of(data: Dataset, config: Config, traits: Arrays | None = None) -> Objects:
    """`traits` are what `Objects.traits` found in the run's own data."""
    return _OBJECTS[data.labels.kind](data, config, traits or {})


def with_synthetic_gold(data: Dataset, config: Config) -> Dataset:
    return objects_of(data, config).with_synthetic_gold(config.seed)

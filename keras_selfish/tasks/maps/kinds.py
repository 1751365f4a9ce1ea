"""The objects of each kind of image-like label."""

from collections.abc import Callable

from keras_selfish.data.dataset import Dataset
from keras_selfish.settings import Config
from keras_selfish.tasks.maps.masks import Masks
from keras_selfish.tasks.maps.objects import Objects
from keras_selfish.tasks.maps.sources import Sources

_OBJECTS: dict[str, Callable[[Dataset, Config], Objects]] = {
    "sources": lambda data, config: Sources(data, config.maps.sigma),
    "masks": lambda data, config: Masks(data),
}


def objects_of(data: Dataset, config: Config) -> Objects:
    return _OBJECTS[data.labels.kind](data, config)

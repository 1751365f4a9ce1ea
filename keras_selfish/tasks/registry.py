"""The task of each kind of label: its recipes, by the name that a config gives, and its outputs.

They are named here and imported on first use, since a network needs TensorFlow, which is slow to start.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from keras_selfish import backend
from keras_selfish.data.dataset import Dataset
from keras_selfish.settings import Config
from keras_selfish.tasks.outputs import Outputs
from keras_selfish.tasks.recipe import Recipe, Resources

_METHODS: dict[str, Callable[[Config], str]] = {
    "classes": lambda config: config.classes.method,
    "maps": lambda config: config.maps.method,
}
_NETWORKS = {
    ("classes", "paper"): "classes.paper:PaperClassRecipe",
    ("classes", "posterior"): "classes.posterior:PosteriorRecipe",
    ("maps", "paper"): "maps.paper:PaperMapRecipe",
    ("maps", "trusted"): "maps.trusted:TrustedRecipe",
}
_NETWORK_OUTPUTS = {"classes": "classes.outputs:ClassOutputs", "maps": "maps.outputs:MapOutputs"}
_MADE_UP_GOLD = {"maps": "maps.kinds:with_synthetic_gold"}


def trains_network(task: str, config: Config) -> bool:
    return (task, _METHODS[task](config)) in _NETWORKS


def recipe_type(task: str, config: Config) -> type[Recipe]:
    if trains_network(task, config):
        backend.load()
    return _named(_NETWORKS.get((task, _METHODS[task](config)), "items.recipe:ItemRecipe"))


def make_recipe(data: Dataset, config: Config, resources: Resources) -> Recipe:
    return recipe_type(data.labels.task, config)(data, config, resources)


def outputs_type(data: Dataset, config: Config) -> type[Outputs]:
    if trains_network(data.labels.task, config):
        return _named(_NETWORK_OUTPUTS[data.labels.task])
    return _named("items.kinds:outputs_type")(data)


def with_made_up_gold(data: Dataset, config: Config) -> Dataset:
    """A task that can do so adds rows that serve as gold, after the real ones."""
    name = _MADE_UP_GOLD.get(data.labels.task)
    return _named(name)(data, config) if name else data


def _named(name: str) -> Any:
    return resolve_name(f"{__package__}.{name}")

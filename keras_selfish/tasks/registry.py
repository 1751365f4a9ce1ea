"""The task of each kind of label: its recipes, by the name that a config gives, and its outputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from keras_selfish.data.dataset import Dataset
from keras_selfish.settings import Config
from keras_selfish.tasks.classes.kernel.outputs import KernelOutputs
from keras_selfish.tasks.classes.kernel.recipe import KernelRecipe
from keras_selfish.tasks.classes.outputs import ClassOutputs
from keras_selfish.tasks.classes.paper import PaperClassRecipe
from keras_selfish.tasks.classes.posterior import PosteriorRecipe
from keras_selfish.tasks.maps.kinds import with_stand_ins
from keras_selfish.tasks.maps.outputs import MapOutputs
from keras_selfish.tasks.maps.paper import PaperMapRecipe
from keras_selfish.tasks.maps.trusted import TrustedRecipe
from keras_selfish.tasks.outputs import Outputs
from keras_selfish.tasks.recipe import Recipe, Resources


@dataclass(frozen=True)
class Task:
    method: Callable[[Config], str]
    recipes: Mapping[str, type[Recipe]]
    outputs: Callable[..., Outputs]  # takes what `Outputs` does
    with_stand_ins: Callable[[Dataset, Config], Dataset] = lambda data, config: data  # for gold, after the real rows


def _class_outputs(data: Dataset, unreviewed: Dataset, config: Config, *results: Any) -> Outputs:
    return (KernelOutputs if config.classes.method == "kernel" else ClassOutputs)(data, unreviewed, config, *results)


TASKS = {
    "classes": Task(
        lambda config: config.classes.method,
        {"paper": PaperClassRecipe, "posterior": PosteriorRecipe, "kernel": KernelRecipe},
        _class_outputs,
    ),
    "maps": Task(
        lambda config: config.maps.method,
        {"paper": PaperMapRecipe, "trusted": TrustedRecipe},
        MapOutputs,
        with_stand_ins,
    ),
}


def recipe_type(task: str, config: Config) -> type[Recipe]:
    return TASKS[task].recipes[TASKS[task].method(config)]


def make_recipe(data: Dataset, config: Config, resources: Resources) -> Recipe:
    return recipe_type(data.labels.task, config)(data, config, resources)

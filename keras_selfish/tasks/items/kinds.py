"""Each kind of label on features: its reduction to the core, and its outputs."""

from keras_selfish.labels.base import Labels
from keras_selfish.tasks.items.class_outputs import ItemClassOutputs
from keras_selfish.tasks.items.classes import ClassReduction
from keras_selfish.tasks.items.number_outputs import NumberOutputs
from keras_selfish.tasks.items.numbers import NumberReduction
from keras_selfish.tasks.items.reduction import Reduction
from keras_selfish.tasks.items.tag_outputs import TagOutputs
from keras_selfish.tasks.items.tags import TagReduction
from keras_selfish.tasks.outputs import Outputs

_KINDS: dict[str, tuple[type[Reduction], type[Outputs]]] = {
    "classes": (ClassReduction, ItemClassOutputs),
    "numbers": (NumberReduction, NumberOutputs),
    "tags": (TagReduction, TagOutputs),
}


def reduction_type(labels: Labels) -> type[Reduction]:
    return _KINDS[labels.kind][0]


def outputs_type(labels: Labels) -> type[Outputs]:
    return _KINDS[labels.kind][1]

"""Each kind of label on features: its reduction to the core, and its outputs."""

from keras_selfish.data.dataset import Dataset
from keras_selfish.settings import Config
from keras_selfish.tasks.items.class_outputs import ItemClassOutputs
from keras_selfish.tasks.items.classes import ClassReduction
from keras_selfish.tasks.items.number_outputs import NumberOutputs
from keras_selfish.tasks.items.numbers import NumberReduction
from keras_selfish.tasks.items.reduction import Reduction
from keras_selfish.tasks.items.tag_outputs import TagOutputs
from keras_selfish.tasks.items.tags import TagReduction
from keras_selfish.tasks.items.vote_outputs import VotedClassOutputs, VotedNumberOutputs, VotedTagOutputs
from keras_selfish.tasks.items.voted_choices import VotedClasses, VotedTags
from keras_selfish.tasks.items.voted_numbers import VotedNumbers
from keras_selfish.tasks.items.votes import VoteReduction
from keras_selfish.tasks.outputs import Outputs

_KINDS: dict[str, tuple[type[Reduction], type[Outputs]]] = {
    "classes": (ClassReduction, ItemClassOutputs),
    "numbers": (NumberReduction, NumberOutputs),
    "tags": (TagReduction, TagOutputs),
}
_WITH_VOTES: dict[str, tuple[type[VoteReduction], type[Outputs]]] = {
    "classes": (VotedClasses, VotedClassOutputs),
    "numbers": (VotedNumbers, VotedNumberOutputs),
    "tags": (VotedTags, VotedTagOutputs),
}


def make_reduction(data: Dataset, config: Config, is_table: bool) -> Reduction:
    plain = _KINDS[data.labels.kind][0](data, config, is_table)
    return _WITH_VOTES[data.labels.kind][0](plain) if data.poll and data.poll.compares else plain


def outputs_type(data: Dataset) -> type[Outputs]:
    return (_WITH_VOTES if data.poll else _KINDS)[data.labels.kind][1]

"""The kinds of label that there are, by the name under which they are stored."""

from keras_selfish.labels.base import Labels
from keras_selfish.labels.classes import ClassLabels
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.labels.sources import SourceLabels

_KINDS: tuple[type[Labels], ...] = (ClassLabels, SourceLabels, MaskLabels)
KINDS = {labels.kind: labels for labels in _KINDS}

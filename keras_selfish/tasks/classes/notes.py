"""What training a network on class labels finds out. The names are those of `notes.npz`."""

from dataclasses import dataclass, field

import numpy as np

from keras_selfish.tasks.records import Notes


@dataclass(frozen=True, kw_only=True)
class ClassNotes(Notes):
    # The held-out examples: each one's row, label, kind (see `estimates`) and weight.
    rows: np.ndarray
    labels: np.ndarray
    start: np.ndarray
    weights: np.ndarray
    agreement: np.ndarray  # (classes, classes) counts of the primary's answer against the given label
    came_trained: np.ndarray
    first_labels: np.ndarray | None = None  # the examples' labels in the first super-epoch, where they change
    gold_only: np.ndarray | None = None  # which held-out rows a model trained on gold alone got right
    hidden_matrix: np.ndarray | None = None  # the noise, if the user's model had memorised the labels
    gold_warning: np.ndarray | None = None  # text
    unfair_gold: np.ndarray = field(default_factory=lambda: np.array(False))
    untrained: np.ndarray = field(
        default_factory=lambda: np.array(False)
    )  # whether the model is ours, and never trained


@dataclass(frozen=True, kw_only=True)
class PosteriorNotes(ClassNotes):
    matrix: np.ndarray  # (classes, classes) how often each true class gets each label
    mirror: np.ndarray  # whether a mirrored image keeps its class
    doubt: np.ndarray = field(default_factory=lambda: np.array(0.0))  # how often the primary expects to be wrong
    memory: np.ndarray = field(default_factory=lambda: np.array(0.0))  # how far it leans to labels that it has seen
    allowance: np.ndarray = field(default_factory=lambda: np.array(0.0))  # for hard rows, which any label may befall
    caution: np.ndarray = field(default_factory=lambda: np.array(0.0))  # log odds for each given label, without gold

"""The choice between the cautious and the bold reading of class labels, in words and figures."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.core.readings import Readings

BOLDNESS = {"high": 0.0, "low": 1.0}  # by the setting `classes.caution`
_CHECKS = 50
_SETTLED = 0.01  # the chance of the other reading, at which checks have ruled it out


@dataclass(frozen=True)
class Dispute:
    """What the two readings make of the doubted rows."""

    changes: np.ndarray  # (2,) how many labels the cautious and the bold one would change
    rows: np.ndarray  # on which they differ, the most sharply first

    @classmethod
    def of(cls, cautious: np.ndarray, bold: np.ndarray, given: np.ndarray, rows: np.ndarray, total: int) -> "Dispute":
        """From the posteriors of a sample of `total` rows."""
        answers = cautious.argmax(axis=1), bold.argmax(axis=1)
        differing = np.flatnonzero(answers[0] != answers[1])
        gaps = np.abs(cautious - bold)[differing].sum(axis=1)
        changes = [np.sum(answer != given) * total / max(1, len(rows)) for answer in answers]
        return cls(np.rint(changes).astype(int), rows[differing[np.argsort(-gaps, kind="stable")]])


def describe_reading(
    readings: Readings, dispute: Dispute, boldness: float, caution: str, checked: bool
) -> tuple[str, dict[str, Any]]:
    """`boldness` is E2L's, which has seen any `checked` rows."""
    bold, before_gold = boldness > 0.5, BOLDNESS.get(caution, readings.boldness)
    name, other, setting = ("bold", "cautious", "high") if bold else ("cautious", "bold", "low")
    told_apart = f"the model tells the classes apart {readings.separation:.0%} of the time"
    if checked and (bold != (before_gold > 0.5) or min(boldness, 1 - boldness) < _SETTLED):
        basis, reason = "gold", f"the checked rows {'bear it out' if bold == (before_gold > 0.5) else 'speak for it'}"
    elif caution in BOLDNESS:
        basis, reason = "setting", "you asked for it"
    elif bold:
        basis, reason = "data", f"{told_apart}, so its own errors cannot explain the labels that it disagrees with"
    else:
        basis, reason = "data", f"{told_apart}, so the other labels that it disagrees with may be right"
    meaning = (
        "takes steady disagreement with the model for noise" if bold else "changes only labels that look like slips"
    )
    sentence = f"The run took the {name} reading, which {meaning}: {reason}."
    if not len(dispute.rows):
        sentence = "The cautious and the bold reading of the noise agree on every label."
    elif more := int(dispute.changes[int(not bold)] - dispute.changes[int(bold)]):
        option = console.worded(f"--caution {setting}", f'caution="{setting}"')
        how = f" ({option})" * (basis != "gold")
        sentence += f" The {other} one{how} would change {abs(more):,} {'more' if more > 0 else 'fewer'}."
        if basis != "gold" and len(dispute.rows) > max(2, 0.2 * dispute.changes.max()):
            sentence += f" About {_CHECKS} checks of rows drawn at random would settle which is right."
    figures = {
        "chosen": name,
        "basis": basis,
        "boldness": round(boldness, 6),
        "separation": round(readings.separation, 6),
        "changes": dict(zip(("cautious", "bold"), dispute.changes.tolist(), strict=True)),
    }
    return sentence, figures

"""Faults of a transient table that show only across many pairs, or are best said once for all of them."""

from collections import defaultdict

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables import Table
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.sky.images import alignment
from keras_selfish.sky.images.alignment import Mismatch
from keras_selfish.sky.images.pairs import Pair


class Inspection:
    """Takes note of each pair as it is read, and concludes at the end."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.aligned = 0
        self.mismatches: dict[int, Mismatch] = {}
        self.suspects: list[int] = []
        self.oddities: dict[str, list[str]] = defaultdict(list)

    def note(self, pair: Pair, line: int) -> None:
        if isinstance(pair.stars, Mismatch):
            self.mismatches[line] = pair.stars
            if pair.stars.likely and not pair.wcs_agrees:
                self.suspects.append(line)
        self.aligned += pair.stars is True
        name = self.table["id"][line]
        if np.isnan(pair.pixels).all():
            self.oddities["no pixel that is unmasked in both images"].append(name)
        elif not np.nan_to_num(pair.pixels[..., 0]).any():
            self.oddities["a constant science image"].append(name)
        for oddity in pair.oddities:
            self.oddities[oddity].append(name)

    def conclude(self, problems: Problems) -> None:
        for oddity, names in self.oddities.items():
            console.warn(f"{self.table.path}: these cutouts have {oddity}: {some(names)}")
        if shared := alignment.shared_mismatch(self.mismatches, self.aligned):
            mismatch, lines = shared
            # Epochs of one transient beside a faint star share a shift too, so ask for several sound witnesses.
            objects = self.table.get("object")
            if len({objects[line] or line for line in lines if self.mismatches[line].likely}) >= 5:
                for line in lines:
                    problems.add(f"{self.table.where(line)}: the template is {mismatch}, as in {len(lines):,} pairs")
            else:
                console.warn(
                    f"{self.table.where(lines[0])}: the template may be {mismatch}, as in {len(lines):,} pairs"
                )
            return
        for line in self.suspects[:5]:
            console.warn(f"{self.table.where(line)}: the template may be {self.mismatches[line]}; look at this pair")
        if len(self.suspects) > 5:
            console.warn(f"{len(self.suspects) - 5:,} more pairs may be misaligned or flipped")


def warn_if_centred(labels: SourceLabels) -> None:
    if len(labels.rows) < 5:
        return
    for places in (labels.positions, labels.positions - labels.sizes[labels.rows, ::-1] / 2):
        if np.mean(np.linalg.norm(places - np.median(places, axis=0), axis=1) <= 1.5) >= 0.8:
            x, y = np.median(labels.positions, axis=0)
            console.warn(
                f"All or most sources sit at one pixel, ({x:.0f}, {y:.0f}), as in alert stamps. The model may learn "
                "that position instead of what a source looks like; crop the cutouts at random offsets."
            )
            return

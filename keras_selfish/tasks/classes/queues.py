"""What more checks of the random sample would gain."""

from typing import Any

import numpy as np

from keras_selfish.report.rows import QUEUE_ROWS


def what_checks_gain(figures: dict[str, Any], unchecked: int) -> str:
    """An interval narrows with the root of the number of checks."""
    if figures.get("basis") != "pairs":
        checks = min(QUEUE_ROWS, max(1, unchecked // 3))
        reach = 100 * 1.96 * np.sqrt(0.25 / checks)
        return f"{checks:,} checks of the random sample would measure it to within about {reach:.0f} points."
    more = 3 * figures["held_out_gold_rows"]
    if more >= unchecked:
        return f"Halving the interval would take {more:,} more checks, and only {unchecked:,} rows are unchecked."
    return f"About {more:,} more checks of the random sample would halve the interval."

"""Values so far from all others of their feature, as a stand-in such as -999 is, that they would set its scale."""

import numpy as np

_LEAST_ROWS = 30
_ONE_IN = 50  # of a feature's different values may be an outlier, at each end
_GAP = 3  # times the range of the other values


def outlier_limits(sample: np.ndarray) -> tuple[tuple[int, float, float], ...]:
    """Each feature that has outliers, with limits just beyond its other values. Only an empty stretch makes one."""
    found = []
    for feature in range(sample.shape[1] if len(sample) >= _LEAST_ROWS else 0):
        values = np.unique(sample[:, feature]).astype(float)
        if len(values) < 3:
            continue
        low, high = -_edge(-values[::-1]), _edge(values)
        if low < high and (low > values[0] or high < values[-1]):
            found.append((feature, low - (high - low) / 2, high + (high - low) / 2))
    return tuple(found)


def _edge(values: np.ndarray) -> float:
    """The last of ascending, different values before a gap."""
    count = max(1, len(values) // _ONE_IN)
    tail, base = values[-count - 1 :], values[count if len(values) > 10 else 0]
    gaps = np.flatnonzero(np.diff(tail) > _GAP * (tail[:-1] - base))
    return float(tail[gaps[0]] if len(gaps) else values[-1])

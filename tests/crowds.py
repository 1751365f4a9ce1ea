"""Made-up annotators."""

import numpy as np
import pandas as pd


def crowd(truth, errors, per_row, seed=0):
    """A long table of votes. `errors` gives each annotator's way from true values to their votes."""
    rng, names = np.random.default_rng(seed), list(errors)
    chosen = np.argsort(rng.random((len(truth), len(names))), axis=1)[:, :per_row]
    parts = []
    for number, name in enumerate(names):
        rows = np.flatnonzero((chosen == number).any(axis=1))
        parts.append(pd.DataFrame({"id": rows, "annotator": name, "label": list(errors[name](truth[rows], rng))}))
    return pd.concat(parts, ignore_index=True)


def slipping(rate, classes):
    return lambda truth, rng: (truth + (rng.random(len(truth)) < rate) * rng.integers(1, classes, len(truth))) % classes


def scattering(spread, bias=0.0, gain=1.0):
    return lambda truth, rng: (bias + gain * truth + rng.normal(0, spread, len(truth))).round(3)

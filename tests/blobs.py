"""A small class-label problem that runs in seconds."""

import numpy as np

QUICK = {
    "model.width": 4,
    "train.epochs": 2,
    "train.learning_rate": 0.01,
    "train.batch_size": 64,
    "evolve.steps": 2,
    "evolve.shard_rows": 128,
    "e2l.epochs": 2,
    "classes.warm_up_steps": 40,
    "classes.min_steps": 60,
    "classes.e2l_min_steps": 20,
}
QUICK_FLAGS = [text for key, value in QUICK.items() for text in ("--set", f"{key}={value}")]


def blobs(rows=600, classes=3, gold=120, noise=0.4, seed=0, shares=None):
    """Well separated clusters, so that the right label is never in doubt. Returns x, given, gold and truth."""
    rng = np.random.default_rng(seed)
    truth = rng.choice(classes, rows, p=shares)
    truth[:gold] = np.arange(gold) % classes if shares is None else truth[:gold]
    x = 8 * np.eye(classes + 2)[truth] + rng.normal(size=(rows, classes + 2))
    is_gold = np.arange(rows) < gold
    wrong = ~is_gold & (rng.random(rows) < noise)
    given = np.where(wrong, (truth + rng.integers(1, classes, rows)) % classes, truth)
    return x.astype(np.float32), given, is_gold, truth


def write_blobs(folder, **options):
    x, given, gold, truth = blobs(**options)
    np.savez(folder / "blobs.npz", x=x, y=given, gold=gold)
    (folder / "truth.csv").write_text("id,label\n" + "".join(f"{row},{label}\n" for row, label in enumerate(truth)))
    return folder / "blobs.npz"

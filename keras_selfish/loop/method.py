"""Selfish Evolution. `steps` has each step, a `Recipe` says how it learns, and `closed` repeats it."""

from keras_selfish.loop.cache import Cache
from keras_selfish.loop.steps import evolve_gold, relabel, train, train_e2l
from keras_selfish.tasks.recipe import Recipe
from keras_selfish.tasks.records import Outcome


def super_epoch(recipe: Recipe, cache: Cache, previous: Outcome | None) -> Outcome:
    """The paper's four steps. There is one primary model for each gold fold."""
    # 1. Train on the noisy labels.
    primaries = train(recipe, cache, previous)
    # 2. Overfit to each held-out gold row alone, with its right label and with wrong ones, and record the outputs.
    gold = evolve_gold(recipe, cache, primaries)
    # 3. Train E2L to read the right label from such a record.
    trained = train_e2l(recipe, cache, primaries, gold)
    # 4. Overfit to each doubted row alone, and let E2L read its label.
    return relabel(recipe, cache, trained, previous)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import assign_folds, split_gold
from keras_selfish.labels.classes import ClassLabels
from keras_selfish.settings import GoldSettings


def dataset(rng, objects=60):
    groups = rng.integers(objects, size=200)
    labels = ClassLabels(groups % 3, ["a", "b", "c"])
    gold = groups < objects // 2
    return Dataset(np.arange(200).astype(str), np.zeros((200, 1)), labels, gold, groups, np.flatnonzero(~gold)[:5])


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0.3, 1))
def test_held_out_gold_shares_no_object_with_what_the_primary_sees(seed, folds, share):
    rng = np.random.default_rng(seed)
    data = dataset(rng)
    splits = split_gold(data, data.labels.given, GoldSettings(folds=folds, held_share=share), rng)
    assert len(splits) == folds
    for split in splits:
        assert sorted([*split.doubted, *split.trusted, *split.held_out]) == list(range(200))
        assert not set(data.groups[split.held_out]) & set(data.groups[[*split.trusted, *split.doubted]])
        assert data.gold[split.held_out].all()
        assert set(data.reviewed) <= set(split.trusted)
    held = np.concatenate([split.held_out for split in splits])
    assert len(set(held)) == len(held)
    assert folds == 1 or len(held) == data.gold.sum()


@pytest.mark.parametrize("seed", range(5))
def test_folds_balance_a_rare_stratum(seed):
    strata = np.array([0] * 96 + [1] * 8)
    folds = assign_folds(np.arange(104), strata, 4, np.random.default_rng(seed))
    assert np.bincount(folds).tolist() == [26] * 4
    assert np.bincount(folds[strata == 1]).tolist() == [2] * 4

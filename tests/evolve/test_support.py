import numpy as np
import pytest

from keras_selfish.errors import InputError
from keras_selfish.evolve.support import Support

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(300, 6)).astype("f"), RNG.integers(0, 3, 300)


def test_support_batches_are_disjoint_and_never_hold_the_sample_or_its_group():
    x, groups = np.concatenate([X[:40], X[:10]]), np.arange(50) // 3  # some rows repeat, under another group
    support = Support(x, groups, "sgd", batch_size=4, pool=3, groups=groups)
    held = [set(batch_groups) for _, batch_groups in support.batches]
    assert [len(rows) for rows, _ in support.batches] == [4, 4, 4]
    assert sum(map(len, held)) == len(set().union(*held))
    for given in (groups, None):
        for row, batch in enumerate(support.assign(x, given)):
            assert groups[row] not in held[batch]
            assert not (support.batches[batch][0] == x[row]).all(axis=1).any()
    assert all(group not in held[batch] for group, batch in zip(groups, support.assign(X[50:100], groups), strict=True))
    assert set(support.assign(X[100:])) == {0, 1, 2}
    with pytest.raises(InputError, match="every support batch holds row 0"):
        Support(X[:2], Y[:2], "sgd", pool=1).assign(X)

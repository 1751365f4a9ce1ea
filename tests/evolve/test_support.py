import keras
import numpy as np
import pytest
from evolve.plain_keras import plain_cubes

from keras_selfish import console
from keras_selfish.evolve.evolver import Evolver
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


@pytest.mark.parametrize("pool", [1, 2])
def test_a_row_that_many_objects_share_gets_a_batch_without_it(pool):
    x, groups = X[:60].copy(), np.arange(60) // 3
    x[::3] = 0  # every object has one blank cutout
    support = Support(x, groups, "sgd", batch_size=6, pool=pool, groups=groups)
    for row, batch in enumerate(support.assign(x, groups)):
        rows, held = support.batches[batch]
        assert len(rows) and groups[row] not in held and not (rows == x[row]).all(axis=1).any()


def test_spare_batches_give_the_cubes_of_plain_keras_in_any_order():
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((6,)), keras.layers.Dense(3, "softmax")])
    job = model, "sparse_categorical_crossentropy", keras.optimizers.SGD(0.1)

    def support():
        return Support(X[:3], Y[:3], keras.optimizers.SGD(0.1), steps=2, pool=1)

    wanted = plain_cubes(*job, X[:4], Y[:4], 1, support())
    evolver = Evolver(*job, 1, support=support())
    for rows in ([0, 1, 2, 3], [2], [1, 0]):
        evolver.support = support()
        np.testing.assert_allclose(evolver.evolve(X[rows], Y[rows]), wanted[rows], atol=1e-5)

    evolver.support = Support(X[:1], Y[:1], "sgd", steps=2, pool=1)
    with console.collect_warnings() as warnings:
        (cube,) = evolver.evolve(X[:1], Y[:1])
    assert "skip the support phase" in warnings[0]
    np.testing.assert_allclose(cube[1:3], cube[[0, 0]], atol=1e-6)

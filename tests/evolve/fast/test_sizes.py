import pytest

from keras_selfish.evolve.fast.sizes import plan_sizes


@pytest.mark.parametrize("budget", [2**20, 2**24, 2**30])
def test_sizes_follow_the_memory_budget(budget):
    sizes = plan_sizes(state=100_000, passing=30_000, shared=2**22, budget=budget)
    assert sizes.streams * max(sizes.lanes * 100_000, sizes.block * 30_000) <= budget
    assert sizes.block % sizes.lanes == 0

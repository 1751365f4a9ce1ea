"""Bagged trees, kept as arrays. A row's out-of-bag output is to trees what its leave-one-out output is to the ridge."""

from dataclasses import dataclass
from warnings import catch_warnings

import numpy as np
from scipy.sparse import csr_array, vstack

from keras_selfish.core.frames import blocks

_VOTERS = 36  # trees that never saw a row, on average
_BAG_GROUPS = 6000
_LEAF_ROWS = 3


@dataclass(frozen=True)
class Forest:
    """The nodes of all trees, one after the other. A leaf is its own child."""

    roots: np.ndarray  # (trees,)
    column: np.ndarray  # (nodes,)
    threshold: np.ndarray  # (nodes,)
    children: np.ndarray  # (nodes, 2): up to the threshold, and above it
    # Each leaf's mean target, as the parts of a sparse (nodes, width) matrix.
    means: np.ndarray
    mean_columns: np.ndarray
    mean_starts: np.ndarray
    width: int

    @classmethod
    def empty(cls, width: int) -> "Forest":
        none = np.empty(0, np.int32)
        return cls(none, none, np.empty(0), none.reshape(0, 2), np.empty(0), none, np.zeros(1, np.int32), width)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        outputs, trees = np.zeros((len(x), self.width), np.float32), len(self.roots)
        means = csr_array((self.means, self.mean_columns, self.mean_starts), shape=(len(self.column), self.width))
        for part in blocks(len(x) * bool(trees), trees, 2**16):
            leaves = self._leaves(np.ascontiguousarray(x[part], np.float32))
            share, starts = np.full(len(leaves), 1 / trees, np.float32), np.arange(0, len(leaves) + 1, trees)
            outputs[part] = (csr_array((share, leaves, starts), (len(starts) - 1, len(self.column))) @ means).toarray()
        return outputs

    def _leaves(self, x: np.ndarray) -> np.ndarray:
        """(rows × trees,)"""
        leaves, cells, children = np.tile(self.roots, len(x)), x.ravel(), self.children.ravel()
        walking, nodes = np.arange(len(leaves)), leaves
        row_starts = np.repeat(np.arange(len(x)) * x.shape[1], len(self.roots))
        while len(walking):
            for _ in range(4):  # sorting out those that have arrived costs more than a step
                before = nodes
                nodes = children.take(
                    2 * nodes + (cells.take(row_starts + self.column.take(nodes)) > self.threshold.take(nodes))
                )
            leaves[walking] = nodes
            moved = nodes != before
            walking, nodes, row_starts = walking[moved], nodes[moved], row_starts[moved]
        return leaves


def grow_forest(
    x: np.ndarray, targets: np.ndarray, groups: np.ndarray, rng: np.random.Generator, random_splits: bool
) -> tuple[Forest, np.ndarray]:
    """The forest, and each row's output from the trees that saw no row of its group."""
    from sklearn import config_context
    from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    x, (count, width) = np.ascontiguousarray(x, np.float32), targets.shape
    group_of = np.unique(groups, return_inverse=True)[1]
    group_count = int(group_of.max()) + 1
    draws = min(group_count, max(1, _BAG_GROUPS * group_count // count))
    exclusive = width > 1 and np.allclose(targets.sum(axis=1), 1)
    kind, guide = (DecisionTreeClassifier, targets.argmax(axis=1)) if exclusive else (DecisionTreeRegressor, targets)
    # As is usual, a regression tree looks at more columns for a split than a classification tree does.
    columns = int(np.sqrt(x.shape[1]) * (1 if exclusive else 2))
    options = {"splitter": "random" if random_splits else "best", "max_features": max(1, min(columns, x.shape[1]))}
    sparse_targets, totals, voters = csr_array(targets), np.zeros_like(targets), np.zeros(count, np.float32)
    trees, means = [], []
    for _ in range(round(_VOTERS * np.exp(draws / group_count))):
        weights = np.bincount(rng.integers(group_count, size=draws), minlength=group_count)[group_of].astype(float)
        bag, out = np.flatnonzero(weights), weights == 0
        model = kind(min_samples_leaf=_LEAF_ROWS, random_state=int(rng.integers(2**31)), **options)
        # It warns of classes with few rows, as if they were numbers.
        with config_context(skip_parameter_validation=True, assume_finite=True), catch_warnings(action="ignore"):
            tree = model.fit(x[bag], guide[bag], weights[bag], check_input=False).tree_
        leaves = tree.apply(x)
        shares = weights[bag] / tree.weighted_n_node_samples[leaves[bag]]
        mean = csr_array((shares.astype(np.float32), (leaves[bag], bag)), (tree.node_count, count)) @ sparse_targets
        totals[out] += mean[leaves[out]].toarray()
        voters += out
        trees.append((tree.feature.copy(), tree.threshold.copy(), np.c_[tree.children_left, tree.children_right]))
        means.append(mean)
    out_of_bag = np.where(voters[:, None] > 0, totals / np.maximum(voters, 1)[:, None], targets.mean(axis=0))
    return _joined(trees, vstack(means, format="csr")), out_of_bag


def _joined(trees: list[tuple[np.ndarray, np.ndarray, np.ndarray]], means: csr_array) -> Forest:
    column, threshold, children = map(np.concatenate, zip(*trees, strict=True))
    sizes = [len(tree[0]) for tree in trees]
    roots, nodes = np.cumsum([0, *sizes[:-1]]), np.arange(len(column))
    children = np.where(children < 0, nodes[:, None], children + np.repeat(roots, sizes)[:, None])
    # Rounded down, so that every float32 cell falls on the side that it did.
    rounded = threshold.astype(np.float32)
    rounded = np.where(rounded > threshold, np.nextafter(rounded, np.float32(-np.inf)), rounded)
    roots, column, children = (part.astype(np.int32) for part in (roots, np.maximum(column, 0), children))
    return Forest(roots, column, rounded, children, means.data, means.indices, means.indptr, means.shape[1])

"""Which column of a model's probabilities belongs to which class: by their headers, or else by the labels."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from keras_selfish.data.tables.cells import is_number, name_finder

_AFFIX = re.compile(
    r"^\W*((p|prob(a|s|ability)?|pred(icted|iction)?|scores?|logits?|class|label|y)[\W_]+?)+|[\W_]+(p|prob(a|ability)?|score|logit)$|[)\]]$",
    re.IGNORECASE,
)
_SURE = 4  # standard errors, by which another order must fit better
_LEAST_GAIN = 0.1  # in the mean probability of a class's own rows
_LEAST_ROWS, _MOST_CLASSES = 10, 2000


def by_name(headers: Sequence[str], classes: Sequence[str]) -> list[int] | None:
    """Each class's column, if the headers name them all, with whatever before or after the names."""
    for spelled in _spellings(list(headers), classes):
        find = name_finder(spelled, _loosened)
        places = [place for place in map(find, classes) if place is not None]
        if len(set(places)) == len(classes):
            return places
    return None


def usual_orders(classes: Sequence[str], width: int, given: np.ndarray) -> list[list[int]]:
    """Each class's column as libraries order them, with ours first."""
    orders: list[list[int]] = []
    if width == len(classes):
        firsts = [np.argmax(given == index) for index in range(width)]
        keys = (np.arange(width), np.array(classes), np.array([name.casefold() for name in classes]), np.array(firsts))
        orders += [np.argsort(np.argsort(key, kind="stable")).tolist() for key in keys]
    if all(name.isdecimal() for name in classes):  # no row has some of the model's classes
        for start in (0, 1):
            model = [str(number) for number in range(start, start + width)]
            if {str(int(name)) for name in classes} <= set(model):
                orders += [[names.index(str(int(name))) for name in classes] for names in (model, sorted(model))]
    return orders


def best_order(values: np.ndarray, given: np.ndarray, orders: list[list[int]]) -> list[int]:
    """The first of `orders`, unless the labels plainly fit another better, or one that is not among them."""
    count, labelled = len(orders[0]), given >= 0
    if count > _MOST_CLASSES:
        return orders[0]
    sizes, means = np.bincount(given[labelled], minlength=count), np.zeros((count, values.shape[1]))
    np.add.at(means, given[labelled], values[labelled])
    means /= np.maximum(sizes, 1)[:, None]

    def gain(order: list[int], over: list[int]) -> float:
        """Zero unless it is plain. Each class counts alike, so that a model's liking for one does not."""
        moved = np.flatnonzero((np.array(order) != over) & (sizes > 0))
        found = (means[moved, np.take(order, moved)] - means[moved, np.take(over, moved)]).sum()
        error = np.sqrt((means[moved].max(axis=1, initial=0).clip(max=0.25) / sizes[moved]).sum())
        return float(found) if found > max(_SURE * error, _LEAST_GAIN * len(moved)) else 0.0

    best = max(orders, key=lambda order: gain(order, orders[0]))
    if labelled.sum() < _LEAST_ROWS * count or (means.argmax(axis=1) == best).all():
        return best
    from scipy.optimize import linear_sum_assignment

    free: list[int] = linear_sum_assignment(means, maximize=True)[1].tolist()
    return free if gain(free, best) else best


def _spellings(headers: list[str], classes: Sequence[str]) -> Iterator[list[str]]:
    yield headers
    # What stands around one class's name must stand around all.
    name = re.escape(classes[0]).replace(r"\ ", r"[\W_]")
    around = {(h[: at.start()], h[at.end() :]) for h in headers for at in re.finditer(name, h, re.IGNORECASE)}
    for before, after in sorted(around, key=lambda pair: (not re.search("prob|^p", "".join(pair).lower()), pair)):
        if not before[-1:].isdigit() and not after[:1].isdigit():
            yield [h[len(before) : len(h) - len(after)] * (h.startswith(before) and h.endswith(after)) for h in headers]
    yield [_AFFIX.sub("", header) for header in headers]


def _loosened(text: str) -> str:
    return str(float(text)) if is_number(text) else re.sub(r"[\s_.]+", " ", text.casefold())

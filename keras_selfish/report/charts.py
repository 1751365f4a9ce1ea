"""The numbers and shapes behind the page's summary. The template turns them into markup."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from keras_selfish.report import pictures
from keras_selfish.report.content import NoiseMatrix, Progress, PurityCurve, Unit

_MOST_POINTS = 200
_MOST_SERIES = 6  # as many as the page has colours
_MOST_CELLS_ACROSS = 20
_LARGEST_MATRIX_PICTURE = 500
_MOST_CONFUSIONS = 8


@dataclass(frozen=True)
class Chart:
    """Positions are fractions of the plot area, from its lower left corner."""

    x_title: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: dict[str, list[list[tuple[float, float]]]]  # by name: stretches of points, split at gaps
    mark: tuple[float, str] | None  # a vertical line and its caption
    table: list[list[str]]  # the same values as text, header first


@dataclass(frozen=True)
class MatrixView:
    cells: list[list[float]]  # empty where there are too many classes for a table
    picture: str  # in that case
    confusions: list[tuple[str, str, float]]  # true class, given label and share, largest first


def is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def formatted(value: float | None, unit: Unit) -> str:
    if value is None or not is_known(value):
        return "unknown"
    if unit == "share":
        # One more digit near the ends, so that 99.96% does not read as perfect.
        return f"{value:.2%}" if 0 < min(value, 1 - value) < 0.01 else f"{value:.1%}"
    return f"{value:,.0f}" if unit == "count" else f"{value:.3g}"


def progress_chart(progress: Progress) -> Chart | None:
    series = {name: np.array(values, float) for name, values in list(progress.series.items())[:_MOST_SERIES]}
    known = np.concatenate([np.empty(0), *(values[np.isfinite(values)] for values in series.values())])
    if not len(known):
        return None
    count = max(map(len, series.values()))
    if count < 2:
        return None
    series = {name: np.pad(values, (0, count - len(values)), constant_values=np.nan) for name, values in series.items()}
    shown = pictures.thin(count, _MOST_POINTS)
    ticks = _ticks(known.min(), known.max(), progress.unit)

    def across(index: float) -> float:
        return (index + 0.5) / count

    def up(values: np.ndarray) -> np.ndarray:
        return (values - ticks[0]) / (ticks[-1] - ticks[0])

    return Chart(
        x_title="Super-epoch",
        x_ticks=[(across(index), str(index + 1)) for index in range(0, count, math.ceil(count / 12))],
        y_ticks=[(float(up(tick)), _tick_text(tick, progress.unit)) for tick in ticks],
        lines={name: _stretches([across(i) for i in shown], up(values[shown])) for name, values in series.items()},
        mark=(across(progress.kept - 1), "kept") if 1 <= progress.kept <= count else None,
        table=[["Super-epoch", *series]]
        + [[str(i + 1), *(formatted(values.item(i), progress.unit) for values in series.values())] for i in shown],
    )


def purity_chart(curve: PurityCurve) -> Chart | None:
    if len(curve.recall) < 2:
        return None
    shown = pictures.thin(len(curve.recall), _MOST_POINTS)
    ticks = [(tick / 5, f"{tick / 5:.0%}") for tick in range(6)]
    mark = None
    if curve.chosen is not None and all(map(is_known, curve.chosen)):
        mark = (curve.chosen[0], f"accepted: {curve.chosen[0]:.0%} recall at {curve.chosen[1]:.0%} purity")
    rows = pictures.thin(len(curve.recall), 12)
    return Chart(
        x_title="Recall",
        x_ticks=ticks,
        y_ticks=ticks,
        lines={"Purity": _stretches(curve.recall[shown].tolist(), curve.purity[shown])},
        mark=mark,
        table=[["Recall", "Purity"]]
        + [[formatted(curve.recall[i], "share"), formatted(curve.purity[i], "share")] for i in rows],
    )


def matrix_view(matrix: NoiseMatrix, classes: Sequence[str]) -> MatrixView:
    shares = np.clip(pictures.finite(matrix.shares), 0, 1)
    mistakes = shares.copy()
    np.fill_diagonal(mistakes, 0)
    most = min(_MOST_CONFUSIONS, mistakes.size)
    largest = zip(*np.unravel_index(np.argpartition(mistakes, -most, axis=None)[-most:], shares.shape), strict=True)
    confusions = [(classes[i], classes[j], float(mistakes[i, j])) for i, j in largest if mistakes[i, j] >= 0.0005]
    confusions.sort(key=lambda confusion: -confusion[2])
    if len(shares) <= _MOST_CELLS_ACROSS:
        return MatrixView(shares.tolist(), "", confusions)
    picture = pictures.levels(np.sqrt(pictures.shrink(shares, _LARGEST_MATRIX_PICTURE)), 0, 1)
    return MatrixView([], pictures.data_uri(picture, as_heat=True), confusions)


def _ticks(low: float, high: float, unit: Unit) -> np.ndarray:
    if unit == "count":
        low, high = min(low, 0), max(high, 1)
    elif high - low < (0.005 if unit == "share" else 1e-6):  # finer shares are noise, and their labels too long
        low, high = low - 0.01, high + 0.01
    if unit == "share":
        low, high = np.clip([low, high], 0, 1) if 0 <= (low + high) / 2 <= 1 else (low, high)
    return np.asarray(MaxNLocator(5, integer=unit == "count", steps=[1, 2, 5, 10]).tick_values(low, high))


def _tick_text(tick: float, unit: Unit) -> str:
    return f"{round(100 * tick, 8):g}%" if unit == "share" else f"{round(tick, 10):,.10g}"


def _stretches(xs: Sequence[float], ys: np.ndarray) -> list[list[tuple[float, float]]]:
    stretches: list[list[tuple[float, float]]] = [[]]
    for x, y in zip(xs, ys.tolist(), strict=True):
        if is_known(x) and is_known(y):
            stretches[-1].append((x, y))
        else:
            stretches.append([])
    return [stretch for stretch in stretches if stretch]

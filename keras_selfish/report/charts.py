"""The numbers and shapes behind the page's summary. The template turns them into markup."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from keras_selfish.report import pictures
from keras_selfish.report.content import Figure, NoiseMatrix, Progress, PurityCurve, Unit

UNKNOWN = "unknown"
_MOST_POINTS = 200
_MOST_SERIES = 6  # as many as the page has colours
_MOST_CELLS_ACROSS = 20
_LARGEST_MATRIX_PICTURE = 500
_MOST_CONFUSIONS = 8
_WIDEST_INTERVAL = 0.5  # of a share that is stated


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
    cells: list[list[tuple[int, float]]]  # a count and its share of the row; none with too many classes for a table
    picture: str  # in that case
    changes: list[tuple[int, int, int]]  # the label now, the given one and the count, largest first
    sizes: list[tuple[int, int, int]]  # a class, and its rows before and after; those that shrank most come first


def is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def formatted(value: float | None, unit: Unit) -> str:
    if value is None or not is_known(value):
        return UNKNOWN
    if unit == "share":
        # One more digit near the ends, so that 99.96% does not read as perfect.
        return f"{value:.2%}" if 0 < min(value, 1 - value) < 0.01 else f"{value:.1%}"
    return f"{value:,.0f}" if unit == "count" or 100 <= abs(value) < 1e15 else f"{value:.3g}"


def stated(figure: Figure) -> str:
    """Its value, unless the interval leaves most of the range open."""
    low, high = figure.interval or (0, 0)
    is_vague = figure.unit == "share" and is_known(low) and is_known(high) and high - low > _WIDEST_INTERVAL
    return formatted(None if is_vague else figure.value, figure.unit)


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


def matrix_view(matrix: NoiseMatrix) -> MatrixView:
    counts = np.asarray(matrix.counts).round().astype(int)
    before, after = counts.sum(axis=0), counts.sum(axis=1)
    shares, moved = counts / np.maximum(after, 1)[:, None], counts - np.diag(counts.diagonal())
    most = min(_MOST_CONFUSIONS, moved.size)
    largest = zip(*np.unravel_index(np.argpartition(moved, -most, axis=None)[-most:], moved.shape), strict=True)
    changes = sorted(((int(i), int(j), int(moved[i, j])) for i, j in largest if moved[i, j]), key=lambda one: -one[2])
    shrunk = np.argsort((after + 1) / (before + 1), kind="stable")[:_MOST_CELLS_ACROSS].tolist()
    sizes = [(index, int(before[index]), int(after[index])) for index in shrunk]
    if len(counts) <= _MOST_CELLS_ACROSS:
        cells = [list(zip(*row, strict=True)) for row in zip(counts.tolist(), shares.tolist(), strict=True)]
        return MatrixView(cells, "", changes, sizes)
    picture = pictures.levels(np.sqrt(pictures.shrink(shares, _LARGEST_MATRIX_PICTURE)), 0, 1)
    return MatrixView([], pictures.data_uri(picture, as_heat=True), changes, sizes)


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

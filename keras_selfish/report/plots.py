"""Figures like the paper's, for the first entries of a report."""

import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from keras_selfish import files
from keras_selfish.report import pictures
from keras_selfish.report.content import MapEntry
from keras_selfish.report.gallery import Gallery

_FRAMES_PER_ROW = 8
_MOST_HEAT_ROWS = 12
_MARKER = "#3ddc97"
_STYLE = {"text.parse_math": False, "font.size": 9, "axes.titlesize": 9, "image.interpolation": "nearest"}


class History(NamedTuple):
    """A row's evolution. A class is an index, and negative for none."""

    id: str
    x: np.ndarray | None
    cells: Sequence[tuple[str, str]]
    given: int
    label: int
    confidence: float
    frames: np.ndarray  # (frames, classes)
    leading: Sequence[int]  # the classes to draw as lines


def write_plots(gallery: Gallery, support_steps: int, folder: Path) -> list[Path]:
    # The user's own style is set aside: it may ask for TeX, which would read ids as formulas.
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figures = gallery.plots(support_steps)
        for name, figure in figures.items():
            with files.atomic(folder / name) as scratch:
                figure.savefig(scratch, dpi=100, pil_kwargs={"compress_level": 3})
    return [folder / name for name in figures]


def histories_figure(entries: Sequence[History], classes: Sequence[str], support_steps: int) -> Figure:
    """Each row: the class probabilities through the evolution, the same as an image, and the input."""
    figure, grid = _grid(len(entries), 4, (12, 2.3), width_ratios=[3.6, 2.6, 2.6, 1.7], wspace=0.08, hspace=0.5)
    for (lines, gap, image, picture), entry in zip(grid, entries, strict=True):
        gap.remove()  # room for the legend and the class names
        history, leading = entry.frames, entry.leading
        roles = {entry.label: " (new)", entry.given: " (given)"}
        if entry.given == entry.label:
            roles[entry.given] = " (given, kept)"
        drawn = [lines.plot(history[:, label], ".-", lw=2 if label in roles else 0.8)[0] for label in leading]
        names = [_short(classes[label], 14) + roles.get(label, "") for label in leading]
        lines.legend(drawn, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
        lines.set(ylim=(-0.03, 1.03), xlabel="Frame", ylabel="Probability", title=_short(entry.id, 50))
        if support_steps:
            lines.axvspan(0, support_steps, color="0.92", zorder=0)
        shown = list(range(len(classes))) if len(classes) <= _MOST_HEAT_ROWS else sorted(leading)
        image.imshow(history[:, shown].T, cmap="magma", vmin=0, vmax=1, aspect="auto")
        image.set_yticks(range(len(shown)), [_short(classes[label], 10) for label in shown], fontsize=8)
        image.set_xlabel("Frame")
        for axes in (lines, image):
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if entry.x is not None and pictures.is_image(entry.x):
            _show(picture, pictures.input_picture(entry.x), f"Confidence {entry.confidence:.1%}")
        else:
            _write_cells(picture, entry.cells, f"Confidence {entry.confidence:.1%}")
    return figure


def _write_cells(axes: Any, cells: Sequence[tuple[str, str]], title: str) -> None:
    lines = [_short(f"{header}: {cell}", 28) for header, cell in cells[:8]]
    if len(cells) == 1:
        lines = [_short(line, 28) for line in textwrap.wrap(cells[0][1][:400], 28, max_lines=8, placeholder="…")]
    axes.set_axis_off()
    axes.set_title(title)
    axes.text(0, 1, "\n".join(lines), transform=axes.transAxes, va="top", fontsize=8, parse_math=False)


def labels_figure(entries: Sequence[MapEntry], scale: tuple[float, float] | None = None) -> Figure:
    """Each row: difference, science and template, or the input, then the given and the corrected label."""
    drawn = [pictures.map_pictures(entry, 1, scale) for entry in entries]
    columns = len(drawn[0].views)
    figure, grid = _grid(len(entries), columns, (2.4 * columns, 2.6), wspace=0.05, hspace=0.3)
    for row, entry, shown in zip(grid, entries, drawn, strict=True):
        for axes, (name, view) in zip(row, shown.views.items(), strict=True):
            _show(axes, view, name)
            _mark(axes, entry, shown.window)
        row[0].text(0, -0.04, _caption(entry), transform=row[0].transAxes, va="top")
    return figure


def cube_figure(entry: MapEntry, support_steps: int) -> Figure:
    """One cube unrolled, on one colour scale. With a support phase, that is the top row and the selfish one below."""
    drawn = pictures.map_pictures(entry, len(entry.cube))
    steps = np.arange(len(entry.cube))
    if 0 < support_steps < steps[-1]:
        phases = {"Support": steps[: support_steps + 1], "Selfish": steps[support_steps + 1 :]}
    else:
        phases = {"Selfish": steps}
    columns = min(_FRAMES_PER_ROW, max(map(len, phases.values())))
    figure, grid = _grid(len(phases), columns, (max(6, 1.5 * columns), 1.8), wspace=0.05, hspace=0.2)
    for row, (phase, its_steps) in zip(grid, phases.items(), strict=True):
        shown = its_steps[pictures.thin(len(its_steps), columns)]
        for axes, step in zip(row, shown, strict=False):
            _show(axes, pictures.heat(drawn.frames[step]), f"Frame {step}")
            _mark(axes, entry, drawn.window)
        for axes in row[len(shown) :]:
            axes.set_axis_off()
        row[0].text(-0.06, 0.5, phase, transform=row[0].transAxes, rotation=90, ha="right", va="center")
    low, high = drawn.limits
    figure.supxlabel(f"{_caption(entry)}; model output from {low:.3g} (black) to {high:.3g} (yellow)", fontsize=9)
    return figure


def _grid(rows: int, columns: int, inches: tuple[float, float], **spacing: object) -> tuple[Figure, np.ndarray]:
    """`inches` is the width of the figure and the height of a row. Fixed margins are far quicker than fitted ones."""
    width, height = inches[0], inches[1] * rows + 0.4
    margins = {"left": 0.6 / width, "right": 1 - 0.2 / width, "top": 1 - 0.35 / height, "bottom": 0.5 / height}
    figure = Figure(figsize=(width, height))
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spacing)


def _show(axes: Axes, picture: np.ndarray, title: str) -> None:
    axes.imshow(picture, cmap="gray", vmin=0, vmax=255)
    axes.set_title(title, y=1)
    axes.set_axis_off()


def _mark(axes: Axes, entry: MapEntry, window: tuple[int, int, int, int]) -> None:
    if entry.position is not None:
        left, bottom, _, height = window
        x, y = entry.position[0] - left, height - 1 - (entry.position[1] - bottom)
        axes.plot(x, y, "o", markersize=26, markerfacecolor="none", color=_MARKER, scalex=False, scaley=False)


def _caption(entry: MapEntry) -> str:
    where = "" if entry.position is None else " at ({:.1f}, {:.1f})".format(*entry.position)
    return f"{_short(entry.id, 40)}{where}, score {entry.score:.2f}{', doubtful' if entry.doubtful else ''}"


def _short(text: str, most: int) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text[: most + 1])
    return text if len(text) <= most else text[: most - 1] + "…"

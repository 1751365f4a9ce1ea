"""A result as a notebook shows it."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset

SUSPECTS = 10
_COLUMNS = ("id", "given_label", "label", "confidence", "given_confidence")
_LONGEST = 160


def first_suspects(table: Mapping[str, Any], data: Dataset) -> list[dict[str, str]]:
    """Each as its cells. A table without suspects gives its first lines."""
    if "suspect_rank" not in table:
        count = min(SUSPECTS, len(next(iter(table.values()), ())))
        return [{name: _text(cells[row]) for name, cells in list(table.items())[:8]} for row in range(count)]
    lines = []
    for row in np.argsort(np.array(table["suspect_rank"], float))[:SUSPECTS].tolist():
        if table["suspect_rank"][row] is not None:
            cells = data.look(row)[1]
            content = "; ".join(cell if len(cells) == 1 else f"{name}: {cell}" for name, cell in cells)
            line = {name: _text(table[name][row]) for name in _COLUMNS if name in table}
            lines.append(line | ({"row": _text(content)} if content else {}))
    return lines


def as_html(
    title: str, sentences: Sequence[str], warnings: Sequence[str], suspects: Sequence[Mapping[str, str]]
) -> str:
    parts = [f"<p><b>{escape(title)}</b></p>", *(f"<p>{escape(sentence)}</p>" for sentence in sentences)]
    parts += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in warnings]
    if suspects:
        head = "".join(f"<th>{escape(name)}</th>" for name in suspects[0])
        lines = ("".join(f'<td dir="auto">{escape(cell)}</td>' for cell in line.values()) for line in suspects)
        parts.append(f"<table><tr>{head}</tr>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>")
    # These classes keep a notebook from setting text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _text(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float | np.floating) else "" if value is None else str(value)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"

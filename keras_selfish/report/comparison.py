"""Whether a result beat its baselines, in words that are no stronger than the intervals."""

from collections.abc import Sequence

from keras_selfish.report.charts import UNKNOWN, formatted, is_known, stated
from keras_selfish.report.content import Figure

_BETTER, _WORSE, _UNCLEAR = "It beats", "It is worse than", "The checked rows are too few to tell it from"


def compare(figures: Sequence[Figure], measure: str) -> list[str]:
    """`figures` begin with our own result."""
    known = [figure for figure in figures[1:] if stated(figure) != UNKNOWN]
    if not known or stated(figures[0]) == UNKNOWN:
        return []
    ours, outcomes = figures[0], dict[str, list[str]]()
    for other in known:
        name = other.name[:1].lower() + other.name[1:]
        outcomes.setdefault(_outcome(ours, other), []).append(f"{name} ({_with_interval(other)})")
    sentences = [f"This result gets {formatted(ours.value, ours.unit)}{_range(ours, ' ({})')} {measure}".rstrip() + "."]
    return sentences + [
        f"{words} {' and '.join(outcomes[words])}." for words in (_WORSE, _BETTER, _UNCLEAR) if words in outcomes
    ]


def _outcome(ours: Figure, other: Figure) -> str:
    lead = other.lead
    if lead is None and ours.interval and other.interval:
        lead = ours.interval[0] - other.interval[1], ours.interval[1] - other.interval[0]
    return _BETTER if lead and lead[0] > 0 else _WORSE if lead and lead[1] < 0 else _UNCLEAR


def _with_interval(figure: Figure) -> str:
    text = formatted(figure.value, figure.unit) + _range(figure, ", {}")
    if figure.lead and figure.lead[0] > 0:
        return f"{text}; ahead by {100 * figure.lead[0]:.1f} to {100 * figure.lead[1]:.1f} points on the same rows"
    return text


def _range(figure: Figure, form: str) -> str:
    if figure.interval is None or not all(map(is_known, figure.interval)):
        return ""
    return form.format("likely " + " to ".join(formatted(end, figure.unit) for end in figure.interval))

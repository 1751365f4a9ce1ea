"""A class-label run in words and figures, for the terminal and the report."""

import dataclasses
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.report.content import HOW_TO_MEASURE, ORDINARY, OURS, Figure, NoiseMatrix, Progress, Report, counted
from keras_selfish.tasks.classes.decisions import Decisions, noise_counts
from keras_selfish.tasks.classes.queues import what_checks_gain
from keras_selfish.tasks.classes.shown import Shown
from keras_selfish.tasks.outputs import Evolve
from keras_selfish.tasks.records import Outcome

_MATRIX_CLASSES = 1000


def percent(figure: dict[str, float]) -> str:
    return f"{figure['value']:.1%} ({figure['low']:.1%} to {figure['high']:.1%})"


def describe(decisions: Decisions, kept: Outcome, figures: dict[str, Any]) -> list[str]:
    blank = decisions.given[kept.doubted] == UNLABELLED
    doubted, held_back = len(kept.doubted) - blank.sum(), np.sum(decisions.labels != decisions.proposed)
    changes = f"Changed {np.sum(decisions.changed[kept.doubted] & ~blank):,} of {doubted:,} labels"
    filled = f"{counted(blank.sum(), 'row')} that had none."
    sentences = [f"{changes}, and labelled {filled}" if blank.any() else f"{changes}."]
    if kept.held_out is None:  # the run's estimates are of its own rows
        return sentences if doubted else [f"Gave a label to {filled}"]
    if by_people := decisions.changed.sum() - decisions.changed[kept.doubted].sum():
        sentences.append(f"Your own checks changed {by_people:,} more.")
    if figures.get("basis") == "none":
        return [*sentences, *[f"It held back {counted(held_back, 'more change')}."] * bool(held_back), *_without_gold()]
    sentences.append(_estimate(figures))
    if held_back:
        sentences.append(f"It held back {counted(held_back, 'more change')}, which the estimate counts as made.")
    return sentences + _advice(figures, changed=bool(decisions.changed[kept.doubted].any()))


def _estimate(figures: dict[str, Any]) -> str:
    return (
        f"{'Measured' if figures.get('basis') == 'pairs' else 'Estimated'} on "
        f"{counted(figures['held_out_gold_rows'], 'held-out gold row')}: "
        f"{percent(figures['clean_before'])} of the labels were right, and {percent(figures['clean_after'])} are now."
    )


def _gold_alone(figure: dict[str, float]) -> str:
    return f"A model trained on gold alone gets {percent(figure)} right."


def _without_gold() -> list[str]:
    sample = console.worded(
        "check the rows that `keras-selfish suggest-gold` picks, and pass them with --set data.gold_table=FILE",
        "check a few hundred rows drawn at random, and pass their right labels as gold_label=",
    )
    return [
        "Without a fair sample of gold, nothing can say how many labels are right, or whether the changes helped. "
        "A mistake that the model shares stays hidden, and a right label that the model cannot explain looks wrong.",
        f"To find out, {sample}. To find wrong labels, check rows in the order of suspect_rank.",
    ]


def _advice(figures: dict[str, Any], changed: bool) -> list[str]:
    """None of it is stronger than the intervals."""
    sentences, after, gain = [], figures["clean_after"], figures["gain"]
    if figures.get("basis") != "pairs":
        sentences.append(
            "Gold came without its old labels, so the noise was seen only through the model, which misses the mistakes "
            "that it shares with people. Give the checked labels as gold_label, beside the old ones, to measure it."
        )
    if changed and gain["high"] < 0:
        sentences.append("Relabelling did harm, as far as gold can tell. Keep the given labels.")
    elif changed and gain["low"] <= 0:
        sentences.append("This gold cannot tell whether relabelling helped.")
    if gold_only := figures.get("gold_only"):
        sentences.append(_gold_alone(gold_only))
        if gold_only["low"] > after["high"]:
            sentences.append("Gold alone does better than this result: the doubted rows did not help.")
    return sentences


def build_report(
    shown: Shown, evolve: Evolve, kept: Outcome, figures: dict[str, Any], history: list[Outcome]
) -> Report:
    decisions, names = shown.decisions, shown.data.labels.names
    gallery = Report(
        key="",
        headline=describe(decisions, kept, figures),
        classes=names,
        gallery=shown.gallery(evolve),
        sample_note=what_checks_gain(figures, int(np.sum(~shown.data.gold))) if shown.takes_verdicts else "",
    )
    if kept.held_out is None:
        return gallery
    if len(names) <= _MATRIX_CLASSES:
        counts = noise_counts(decisions.labels, decisions.given, len(names))
        gallery = dataclasses.replace(gallery, diagnostic=NoiseMatrix(counts))
    if figures.get("basis") == "none":
        unknown = Figure("Labels right now", None, note=HOW_TO_MEASURE)
        return dataclasses.replace(gallery, trust=[unknown], restated=_without_gold()[1:])
    baselines = {
        OURS: "clean_after",
        ORDINARY: "primary_alone",
        "A model trained on gold alone": "gold_only",
        "Keeping the given labels": "clean_before",
    }
    series = {
        name: [outcome.assessment.figures[key]["value"] for outcome in history]
        for name, key in list(baselines.items())[:2]
        if key in kept.assessment.figures
    }
    return dataclasses.replace(
        gallery,
        restated=[_estimate(figures), *([_gold_alone(figures["gold_only"])] if figures.get("gold_only") else [])],
        trust=[
            _figure("Labels right now", figures["clean_after"]),
            _figure("Given labels wrong", figures["noise_rate"]),
            Figure("Held-out gold rows", figures["held_out_gold_rows"], note="Behind every estimate", unit="count"),
        ],
        baselines=[
            _figure(name, figures[key], figures["gain"] if key == "clean_before" else None)
            for name, key in baselines.items()
            if key in figures
        ],
        measure="of the labels right",
        progress=[Progress(series, kept.number)],
    )


def _figure(name: str, figure: dict[str, Any], lead: dict[str, Any] | None = None) -> Figure:
    gap = None if lead is None else (lead["low"], lead["high"])
    return Figure(name, figure["value"], (figure["low"], figure["high"]), lead=gap)

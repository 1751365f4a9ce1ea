"""A class-label run in words and figures, for the terminal and the report."""

import dataclasses
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.report.content import ClassEntry, Figure, NoiseMatrix, Progress, Report, entry_limit
from keras_selfish.tasks.classes.decisions import Decisions
from keras_selfish.tasks.outputs import Evolve
from keras_selfish.tasks.records import Outcome

_NOTABLE_GAIN = 0.02


def percent(figure: dict[str, float]) -> str:
    return f"{figure['value']:.1%} ({figure['low']:.1%} to {figure['high']:.1%})"


def describe(decisions: Decisions, kept: Outcome) -> list[str]:
    figures, blank = kept.assessment.figures, decisions.given[kept.doubted] == UNLABELLED
    doubted, held_back = len(kept.doubted) - blank.sum(), np.sum(decisions.labels != decisions.proposed)
    changes = f"Changed {np.sum(decisions.changed[kept.doubted] & ~blank):,} of {doubted:,} labels"
    filled = f"{blank.sum():,} rows that had none."
    sentences = [f"{changes}, and labelled {filled}" if blank.any() else f"{changes}."]
    if kept.held_out is None:  # the run's estimates are of its own rows
        return sentences if doubted else [f"Gave a label to {filled}"]
    sentences.append(
        f"Estimated on {figures['held_out_gold_rows']:,} held-out gold rows: {percent(figures['clean_before'])} of "
        f"the labels were right, and {percent(figures['clean_after'])} are now."
    )
    better_alone = max(figures["primary_alone"]["value"], figures["clean_before"]["value"])
    if figures["clean_after"]["value"] > better_alone + _NOTABLE_GAIN:
        sentences.append("If people made the labels, expect the lower half of that range: they err where models do.")
    if held_back:
        sentences.append(f"{held_back:,} more changes were held back; the estimate counts them as made.")
    if figures["gain"]["value"] <= 0:
        sentences.append("Relabelling did not help, as far as gold can tell. Keep the given labels.")
    elif figures["gain"]["low"] <= 0:
        sentences.append("Relabelling may not have helped: the gain is within what this much gold leaves uncertain.")
    if gold_only := figures.get("gold_only"):
        sentences.append(f"A model trained on gold alone gets {percent(gold_only)} right.")
        if gold_only["value"] > figures["clean_after"]["value"]:
            verdict = "did not help" if gold_only["low"] > figures["clean_after"]["value"] else "may not have helped"
            sentences.append(f"That is better than this result: the doubted rows {verdict}.")
    return sentences


def build_report(
    data: Dataset,
    names: list[str],
    decisions: Decisions,
    kept: Outcome,
    history: list[Outcome],
    evolve: Evolve,
    support_steps: int,
) -> Report:
    figures = kept.assessment.figures
    candidates = kept.doubted[(decisions.proposed != decisions.given)[kept.doubted]]
    ranked = candidates[np.argsort(-decisions.proposed_confidence[candidates], kind="stable")]
    limit = entry_limit(data.as_read.shape[1:], (1, len(names)))
    # The surest changes show what the run did; the least sure are where a person's time pays.
    shown = ranked if len(ranked) <= limit else np.concatenate([ranked[: limit // 2], ranked[-(limit // 2) :]])
    entries = [
        ClassEntry(
            id=str(data.ids[row]),
            x=x,
            cells=cells,
            given=None if decisions.given[row] == UNLABELLED else int(decisions.given[row]),
            proposed=int(decisions.proposed[row]),
            confidence=float(decisions.proposed_confidence[row]),
            history=cube,
            accepted=bool(decisions.changed[row]),
        )
        for row, (x, cells), cube in zip(shown, map(data.look, shown), evolve(shown), strict=True)
    ]
    gallery = Report(
        key="",
        headline=describe(decisions, kept),
        classes=names,
        candidates=len(candidates),
        entries=entries,
        support_steps=support_steps,
    )
    if kept.held_out is None:
        return gallery
    baselines = {
        "Selfish Evolution": "clean_after",
        "The primary model alone": "primary_alone",
        "Trained on gold alone": "gold_only",
        "The given labels": "clean_before",
    }
    series = {
        name: [outcome.assessment.figures[key]["value"] for outcome in history]
        for name, key in list(baselines.items())[:2]
    }
    return dataclasses.replace(
        gallery,
        trust=[
            _figure("Labels right now", figures["clean_after"]),
            _figure("Given labels wrong", figures["noise_rate"]),
            Figure("Held-out gold rows", figures["held_out_gold_rows"], note="Behind every estimate", unit="count"),
        ],
        baselines=[_figure(name, figures[key]) for name, key in baselines.items() if key in figures],
        progress=[Progress(series, kept.number)],
        diagnostic=NoiseMatrix(np.array(figures["noise_matrix"]["value"])),
    )


def _figure(name: str, figure: dict[str, Any]) -> Figure:
    return Figure(name, figure["value"], (figure["low"], figure["high"]))

"""The files at the top of a run folder, which are what the user takes away."""

import dataclasses
import hashlib
import shutil
from pathlib import Path

from keras_selfish import console, files
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.super_epoch import SuperEpoch
from keras_selfish.report.write import write_report
from keras_selfish.runs.folder import record_outputs
from keras_selfish.tasks.base import Findings


def publish(loop: Loop, history: list[SuperEpoch], *, report: bool = True) -> Findings:
    """Write the labels, metrics and models of the kept super-epoch, and the report."""
    kept, folder = loop.kept(history), loop.run.folder
    with console.collect_warnings() as warnings:
        found = loop.task.write(kept.outcome, folder)
    metrics = {
        **found.metrics,
        "round": loop.round,
        "kept_super_epoch": kept.number,
        "super_epochs": [{"score": epoch.assessment.score, "summary": epoch.assessment.summary} for epoch in history],
        "warnings": list(dict.fromkeys([*loop.run.warnings, *warnings])),
    }
    files.write_json(folder / "metrics.json", metrics)
    models = [*kept.train(0).folder.glob("*.keras"), *kept.train_e2l().folder.glob("*.keras")]
    for model in models:
        with files.atomic(folder / model.name) as scratch:
            shutil.copyfile(model, scratch)
    sentences = list(found.sentences)
    if len(history) > 1:
        sentences.append(f"The result is that of super-epoch {kept.number} of {len(history)}.")
    pages = _write_report(loop, history, metrics["warnings"]) if report else []
    paths = [*found.paths, folder / "metrics.json", *pages]
    record_outputs(folder, [*paths, *(folder / model.name for model in models)])
    return Findings(sentences, metrics, paths)


def evaluate(loop: Loop, truth: Path) -> Findings:
    history = loop.finished()
    found = loop.task.evaluate(loop.kept(history).outcome, [epoch.outcome for epoch in history], truth)
    files.write_json(loop.run.folder / "evaluation.json", found.metrics)
    record_outputs(loop.run.folder, [loop.run.folder / "evaluation.json"])
    return dataclasses.replace(found, paths=[*found.paths, loop.run.folder / "evaluation.json"])


def _write_report(loop: Loop, history: list[SuperEpoch], warnings: list[str]) -> list[Path]:
    kept = loop.kept(history)
    content = loop.task.report(kept.outcome, [epoch.outcome for epoch in history], kept.cubes)
    key = hashlib.sha256(f"{kept.train_e2l().token} {content.headline}".encode()).hexdigest()[:16]
    content = dataclasses.replace(content, key=key, warnings=list(dict.fromkeys([*warnings, *content.warnings])))
    return write_report(content, loop.run.folder)

"""The files that the user takes away: those at the top of a run folder, and those of a prediction."""

import dataclasses
import shutil
import tempfile
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from keras_selfish import console, files
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import some
from keras_selfish.data.scaling import ScaledRows
from keras_selfish.errors import InputError
from keras_selfish.loop import fitted, steps
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.fitted import Fitted
from keras_selfish.readers import features
from keras_selfish.report.content import Report
from keras_selfish.report.plain import storage_key
from keras_selfish.report.write import write_report
from keras_selfish.runs import rounds
from keras_selfish.runs.ledger import EVALUATION, RESULTS, Ledger
from keras_selfish.tasks.outputs import Evolve, Findings, Outputs
from keras_selfish.tasks.records import Outcome


@dataclasses.dataclass(frozen=True)
class Conclusion:
    """Of a round's kept super-epoch."""

    outputs: Outputs
    findings: Findings
    fitted: Fitted


def conclude(loop: Loop, history: list[Outcome]) -> Conclusion:
    outputs = loop.outputs(history)
    with console.collect_warnings() as warnings:
        found = outputs.describe()
    metrics = {
        **found.metrics,
        **features.metrics(loop.unreviewed),
        "round": loop.round.number,
        "kept_super_epoch": outputs.outcome.number,
        "super_epochs": [{"score": one.assessment.score, "summary": one.assessment.summary} for one in history],
        "warnings": list(dict.fromkeys([*loop.run.warnings_of(loop.round), *warnings])),
    }
    which = [f"The result is that of super-epoch {outputs.outcome.number} of {len(history)}."] * (len(history) > 1)
    result = Fitted.of(loop, history, outputs, metrics)
    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        tested = outputs.put_to_the_test(lambda rows: result.apply(rows, Path(scratch), loop.recipe.resources)[0])
    metrics |= tested.metrics
    return Conclusion(outputs, Findings([*found.sentences, *tested.sentences, *which], metrics, []), result)


def publish(loop: Loop, history: list[Outcome], ids: Sequence[str] = ()) -> Conclusion:
    """Write the labels, metrics, models and report of the kept super-epoch. The report also draws the rows `ids`."""
    asked = _rows_named(loop.data, ids)
    conclusion = conclude(loop, history)
    outputs, kept = conclusion.outputs, conclusion.outputs.outcome
    cache, previous = loop.cache(kept.number), history[kept.number - 2] if kept.number > 1 else None
    report = outputs.report(
        history, lambda rows: steps.cubes_to_show(loop.recipe, kept.members[0], rows, previous), asked
    )
    report = _of_run(dataclasses.replace(report, asked=ids), loop)
    with loop.run.ledger.staging(RESULTS) as stage:
        paths = _write(stage.folder, outputs, conclusion.findings, report)
        for step in (cache.step("primary", 0), cache.step("e2l")):
            for model in step.results(".keras"):
                shutil.copyfile(model, stage.folder / model.name)
        if isinstance(x := loop.data.x, ScaledRows) and (stage.folder / "primary.keras").exists():
            loop.recipe.save_raw_primary(kept.members[0], x, stage.folder / "primary-raw.keras")
        conclusion.fitted.save(stage.folder / fitted.FILE)
    loop.run.drop_data_before(loop.round)
    return dataclasses.replace(conclusion, findings=dataclasses.replace(conclusion.findings, paths=stage.placed(paths)))


def publish_prediction(ledger: Ledger, outputs: Outputs, found: Findings, evolve: Evolve) -> Findings:
    with ledger.staging(RESULTS) as stage:
        about = {"Folder": ledger.folder.resolve().name, "Data": f"{len(outputs.data):,} new rows"}
        report = dataclasses.replace(outputs.report([], evolve), about=about)
        paths = _write(stage.folder, outputs, found, report)
    return dataclasses.replace(found, paths=stage.placed(paths))


def evaluate(loop: Loop, truth: Path) -> Findings:
    history = loop.finished()
    found = loop.outputs(history).evaluate(history, truth)
    with loop.run.ledger.staging(EVALUATION) as stage:
        files.write_json(stage.folder / "evaluation.json", found.metrics)
    return dataclasses.replace(found, paths=stage.placed([stage.folder / "evaluation.json"]))


def _rows_named(data: Dataset, ids: Sequence[str]) -> list[int]:
    row_of = {name: row for row, name in enumerate(data.ids.tolist())} if ids else {}
    if unknown := [name for name in ids if name not in row_of]:
        raise InputError(f"The data has no id {some(unknown)}. Its ids are like {some(data.ids[:3].tolist())}.")
    return [row_of[name] for name in dict.fromkeys(ids)]


def _of_run(report: Report, loop: Loop) -> Report:
    run, last = loop.run, loop.run.rounds[-1]
    verdicts = rounds.held_verdicts(run).verdicts
    source = Path(run.record.source).name
    about = {"Run": run.folder.resolve().name, "Data": f"{source}, {len(run.data_of(loop.round)):,} rows"}
    if last.number > 1:
        about["Round"] = str(loop.round.number)
    waiting = ["This result is older than the last review. Run `keras-selfish relabel` to bring it up to date."]
    warnings = [*report.warnings, *waiting * (last.verdicts != loop.round.verdicts)]
    return dataclasses.replace(
        report, about=about, run=str(run.folder), round=last.number, verdicts=verdicts, warnings=warnings
    )


def _write(folder: Path, outputs: Outputs, found: Findings, report: Report) -> list[Path]:
    key = storage_key(next(iter(report.about.values())), outputs.unreviewed)
    about = {**report.about, "Date": datetime.now().astimezone().strftime("%Y-%m-%d")}
    warnings = list(dict.fromkeys([*found.metrics["warnings"], *report.warnings]))
    files.write_json(folder / "metrics.json", found.metrics)
    headline = [sentence for sentence in found.sentences if sentence not in report.restated]
    pages = write_report(
        dataclasses.replace(
            report, key=key, headline=headline, kind=outputs.data.labels.kind, about=about, warnings=warnings
        ),
        folder,
    )
    return [*outputs.write(folder), folder / "metrics.json", *pages]

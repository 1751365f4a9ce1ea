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
from keras_selfish.models.stack import save_taking_raw_rows
from keras_selfish.readers import features
from keras_selfish.report.content import Report, counted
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
    _require_ids(loop.data, ids)
    conclusion = conclude(loop, history)
    outputs, kept = conclusion.outputs, conclusion.outputs.outcome
    cache = loop.cache(kept.number)
    report = dataclasses.replace(report_of(loop, history, outputs, conclusion.findings), asked=ids)
    if loop.run.rounds[-1].verdicts != loop.round.verdicts:
        again = console.command("relabel", loop.run.folder)
        waiting = f"This result is older than the last review. Run `{again}` to bring it up to date."
        report = dataclasses.replace(report, warnings=[*report.warnings, waiting])
    with loop.run.ledger.staging(RESULTS) as stage:
        paths = _write(stage.folder, outputs, conclusion.findings, report)
        for step in (cache.step("primary", 0), cache.step("e2l")):
            for model in step.results(".keras"):
                shutil.copyfile(model, stage.folder / model.name)
        if isinstance(x := loop.data.x, ScaledRows) and (stage.folder / "primary.keras").exists():
            save_taking_raw_rows(loop.recipe.primary_model(kept.members[0]), x, stage.folder / "primary-raw.keras")
        conclusion.fitted.save(stage.folder / fitted.FILE)
    loop.run.drop_data_before(loop.round)
    return dataclasses.replace(conclusion, findings=dataclasses.replace(conclusion.findings, paths=stage.placed(paths)))


def report_of(loop: Loop, history: list[Outcome], outputs: Outputs, found: Findings) -> Report:
    """Of the run's kept super-epoch, for the offline page and the live one."""
    run, last, kept = loop.run, loop.run.rounds[-1], outputs.outcome
    previous = history[kept.number - 2] if kept.number > 1 else None
    report = outputs.report(history, lambda rows: steps.cubes_to_show(loop.recipe, kept.members[0], rows, previous))
    source = Path(run.record.source).name
    about = {"Run": run.folder.resolve().name, "Data": f"{source}, {len(run.data_of(loop.round)):,} rows"}
    if last.number > 1:
        about["Round"] = str(loop.round.number)
    held = rounds.held_verdicts(run).verdicts
    report = dataclasses.replace(report, run=str(run.folder), round=last.number, verdicts=held)
    return _told(report, about, outputs, found)


def publish_prediction(ledger: Ledger, outputs: Outputs, found: Findings, evolve: Evolve) -> Findings:
    with ledger.staging(RESULTS) as stage:
        about = {
            "Folder": ledger.folder.resolve().name,
            "Data": counted(len(outputs.data), "new row"),
        }
        report = _told(outputs.report([], evolve), about, outputs, found)
        paths = _write(stage.folder, outputs, found, report)
    return dataclasses.replace(found, paths=stage.placed(paths))


def evaluate(loop: Loop, truth: Path) -> Findings:
    history = loop.finished()
    found = loop.outputs(history).evaluate(history, truth)
    with loop.run.ledger.staging(EVALUATION) as stage:
        files.write_json(stage.folder / "evaluation.json", found.metrics)
    return dataclasses.replace(found, paths=stage.placed([stage.folder / "evaluation.json"]))


def _require_ids(data: Dataset, ids: Sequence[str]) -> None:
    known = set(data.ids.tolist() if ids else ())
    if unknown := [name for name in ids if name not in known]:
        raise InputError(f"The data has no id {some(unknown)}. Its ids are like {some(data.ids[:3].tolist())}.")


def _told(report: Report, about: dict[str, str], outputs: Outputs, found: Findings) -> Report:
    """With what the terminal says. `about` begins with the folder's name."""
    return dataclasses.replace(
        report,
        key=storage_key(next(iter(about.values())), outputs.unreviewed),
        headline=[sentence for sentence in found.sentences if sentence not in report.restated],
        about=about | {"Date": datetime.now().astimezone().strftime("%Y-%m-%d")},
        warnings=list(dict.fromkeys([*found.metrics["warnings"], *report.warnings])),
    )


def _write(folder: Path, outputs: Outputs, found: Findings, report: Report) -> list[Path]:
    files.write_json(folder / "metrics.json", found.metrics)
    pages = write_report(report, folder)
    return [*outputs.write(folder), folder / "metrics.json", *pages]

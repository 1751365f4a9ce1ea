"""A finished run's data, written again with the repaired labels."""

import dataclasses
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.splits import doubted_rows
from keras_selfish.errors import InputError
from keras_selfish.exports.original import Original
from keras_selfish.loop.closed import Loop
from keras_selfish.readers import inventory
from keras_selfish.runs import inputs, rounds
from keras_selfish.runs.inputs import Origin
from keras_selfish.runs.ledger import Ledger
from keras_selfish.tasks.outputs import Findings, Outputs
from keras_selfish.tasks.registry import outputs_type

_GROUP = "export"


def export(loop: Loop, ledger: Ledger, audit: bool = False) -> Findings:
    source, named = _unchanged_source(loop)
    if source and source.is_dir() and ledger.folder.resolve().is_relative_to(source.resolve()):
        raise InputError(f"{ledger.folder} is inside the input {source}. Give --out another folder.")
    outputs, waiting = _with_all_verdicts(loop)
    if audit and not loop.data.labels.takes_features:
        raise InputError(
            "--audit is for a column of labels. This run's discoveries.csv lists what is added, with scores."
        )
    confidence = outputs.answers().confidence if audit else None
    ledger.release(named)
    is_folder = bool(source and source.is_dir() and loop.data.labels.takes_features)  # a renamed copy is a new row
    with ledger.staging(_GROUP, rename=not is_folder) as stage:
        original = Original(source, loop.config.data, loop.unreviewed, stage.folder, ledger.folder, confidence)
        found = outputs.export(original)
        if source and (unused := len(set(original.table["id"]) - original.row_of.keys())):
            console.warn(f"data.max_rows kept {unused:,} rows out of the run. They are written as they came.")
    return Findings([*found.sentences, *waiting], {}, stage.placed(found.paths))


def _with_all_verdicts(loop: Loop) -> tuple[Outputs, list[str]]:
    """The last result, under the verdicts that were given since; and a sentence if there are any."""
    outputs, latest = loop.outputs(loop.finished()), loop.run.rounds[-1].verdicts
    if latest == loop.round.verdicts:
        return outputs, []
    its_round = dataclasses.replace(loop.round, verdicts=latest, whole_cutouts=False)
    data = rounds.reviewed_data(loop.run, its_round, loop.unreviewed)
    outcome = dataclasses.replace(outputs.outcome, doubted=np.intersect1d(outputs.outcome.doubted, doubted_rows(data)))
    again = console.command("relabel", loop.run.folder)
    said = f"The export holds your latest verdicts. For the other rows to learn from them, run `{again}` first."
    return outputs_type(data, loop.config)(data, loop.unreviewed, loop.config, outcome), [said]


def _unchanged_source(loop: Loop) -> tuple[Path | None, list[Path]]:
    """The source, or None if the run's own copy holds all of it; and the files that it names."""
    run = loop.run
    origin = Origin.read(run.folder / loop.round.data) or Origin(run.record.source, "")
    if origin.source == inputs.ARRAYS or origin.source.startswith(inventory.TFDS_PREFIX):
        return None, []
    path = Path(inputs.locate(run.folder, origin.source))
    if inventory.is_votes(str(path), loop.config.data):
        return None, [path]
    again = console.command("relabel", run.folder)
    if not path.exists():
        raise InputError(
            f"The run's data, {path}, is gone, and export copies from it. "
            f"If it has moved, run `{again} --data NEW_PLACE` first; the results are kept."
        )
    if idx := inventory.idx_files(path):
        return None, list(idx)
    now, named = inputs.identify(run.ledger, origin.source, loop.config.data, origin)
    if now.fingerprint != origin.fingerprint:
        raise InputError(
            f"{path}, or a file that goes with it, has changed since the run's labels were made, so they may not fit "
            f"its rows. Put it back, or run `{again}` first."
        )
    return path, named

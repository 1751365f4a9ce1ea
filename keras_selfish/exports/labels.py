"""Repaired classes, numbers or tags, in the user's table, class folders or arrays."""

from collections.abc import Sequence
from pathlib import Path

from keras_selfish import console
from keras_selfish.data.problems import some
from keras_selfish.data.tables.cells import value_text
from keras_selfish.exports import arrays, folders, own_copy
from keras_selfish.exports.edits import Cells, Edits, Typed, common_edits, moved_cells
from keras_selfish.exports.original import Original
from keras_selfish.exports.repair import AUDIT, Repair, Value
from keras_selfish.exports.tables import write_edited
from keras_selfish.readers.inventory import is_npz


def write_labels(
    original: Original, values: Sequence[Value], given: Sequence[Value] | None = None, tags: Sequence[str] = ()
) -> list[Path]:
    """Each row of the run gets its value. Only labels that differ from the `given` ones are written anew."""
    repair = Repair(original, values, [None] * len(values) if given is None else given, tags)
    if original.source is None or original.source.suffix.lower() == ".npy":  # that has no place for labels
        return own_copy.write_labels(repair)
    if is_npz(original.source):
        return [arrays.write_labels(repair)]
    if original.table.path.is_dir():
        return folders.write_classes(repair)
    edits = _edits(repair)
    if original.source.is_dir():
        folders.copy_listed_files(original, edits)
    return [write_edited(original, edits)]


def _edits(repair: Repair) -> Edits:
    original = repair.original
    edits, table, further = common_edits(original), original.table, original.further
    new = repair.new_cells()
    for line, cell in new.items():
        edits.set(line, {"label": cell})
    if original.confidence is not None:
        edits.last = _audit_columns(original)
        edits.copies = {edits.last[0]: "label"} if "label" in table.places else {}
        for line, (row, own) in enumerate(zip(repair.rows_of(table), table.get("label"), strict=True)):
            if row is not None and not own and (voted := repair.spell(repair.given[row])):  # what its votes came to
                edits.set(line, {edits.last[0]: voted} | _audit(original, edits.last, row, repair.changed[row]))
            else:
                edits.set(line, _audit(original, edits.last, row, line in new))
    for line, row in enumerate(repair.rows_of(further)):
        assert row is not None
        cells: Cells = {name: further[name][line] for name in further.columns if name in table.places}
        cells |= moved_cells(original, further, line) | {"label": repair.spell(repair.values[row])}
        edits.add(len(table) - 1, cells | _audit(original, edits.last, row, False))
    return edits


def _audit(original: Original, names: list[str], row: int | None, changed: bool) -> Cells:
    if original.confidence is None:
        return {}
    confidence = float("nan") if row is None else round(float(original.confidence[row]), 6)
    text = value_text(confidence).replace(".", "," if original.table.decimal_comma else ".")
    return {names[1]: Typed(str(int(changed)), int(changed)), names[2]: Typed(text, confidence)}


def _audit_columns(original: Original) -> list[str]:
    names = [own_copy.unused_name(name, original.table.places) for name in AUDIT]
    if renamed := [name for name in names if name not in AUDIT]:
        console.warn(f"Your table's own columns stay as they are, so the audit has {some(renamed)}.")
    return names

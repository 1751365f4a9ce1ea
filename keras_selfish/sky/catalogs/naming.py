"""Which of a catalogue's columns give the position: those that the user mapped, ours, or else another program's."""

import re
from collections.abc import Mapping

from keras_selfish.data.tables import Table
from keras_selfish.data.tables.cells import column_name

PIXEL_COLUMNS = [("x", "y"), ("x_image", "y_image"), ("xwin_image", "ywin_image")]
SKY_COLUMNS = [("ra", "dec"), ("alpha_j2000", "delta_j2000"), ("raj2000", "dej2000"), ("ra_deg", "dec_deg")]

_SEXTRACTOR = re.compile(r"[xy](win|peak|psf|model|min|max)?_image(_dbl)?")
_SYSTEM = r"(?P<system>_?(icrs|mean|stack|fk[45]|[bj]?(2000|1950|1900)(_0)?))?"
_UNIT = r"(_?(deg|degrees|h|hrs?|hours|hms|dms|rad))?"
_RA = re.compile(rf"(ra|r_a|right_ascension|alpha(win|peak|psf|model)?(?=_[bj])){_SYSTEM}{_UNIT}")
_DEC = re.compile(rf"(dec?|decl|declination|delta(win|peak|psf|model)?(?=_[bj])){_SYSTEM}{_UNIT}")


def counts_from_one(header: str) -> bool:
    """SExtractor's pixels do."""
    return _SEXTRACTOR.fullmatch(column_name(header)) is not None


def mapping_for(columns: Mapping[str, str]) -> dict[str, str]:
    """The user's mapping, with SExtractor's pixels kept apart from the x and y of a gold table."""
    return {
        f"{ours}_image" if ours in ("x", "y") and counts_from_one(theirs) else ours: theirs
        for ours, theirs in columns.items()
    }


def with_positions_named(table: Table) -> Table:
    """`table` with the columns that give its positions under our names, and no others."""
    pairs = PIXEL_COLUMNS + SKY_COLUMNS
    if chosen := [pair for pair in pairs if any(name in table.mapped for name in pair)]:
        rivals = [name for pair in pairs if pair not in chosen for name in pair if name in table]
        return table.renamed({name: f"other {name}" for name in rivals})
    if "target" in table or any(all(name in table for name in pair) for pair in pairs):
        return table
    for x in (name for name in table.columns if _SEXTRACTOR.fullmatch(name) and name[0] == "x"):
        if x[1:4] not in ("min", "max") and f"y{x[1:]}" in table:
            return table.renamed({x: "x_image", f"y{x[1:]}": "y_image"})
    ras, decs = ([found for name in table.columns if (found := form.fullmatch(name))] for form in (_RA, _DEC))
    for ra in sorted(ras, key=lambda found: "19" in found[0]):
        if dec := next((found for found in decs if found["system"] == ra["system"]), None):
            return table.renamed({ra[0]: "ra", dec[0]: "dec"})
    return table

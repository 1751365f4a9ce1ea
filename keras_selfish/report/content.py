"""What a report shows. A task fills these; nothing here knows of run folders."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from keras_selfish.labels.base import Position, Verdict
from keras_selfish.report.gallery import Gallery

MAX_CLASS_ENTRIES = 1000
MAX_MAP_ENTRIES = 300
OURS, ORDINARY = "This result", "An ordinary model trained on the given labels"
HOW_TO_MEASURE = "To find out, check rows in the queue Random sample, below."
_MIN_ENTRIES = 10
_ENTRY_MEMORY = 512 * 2**20

Unit = Literal["share", "count", "number"]  # a share lies in [0, 1] and is shown as a percentage
Role = Literal["", "judged", "gold"]  # of what is no candidate: it has an earlier verdict, or it is gold


def counted(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def entry_limit(row_shape: tuple[int, ...], cube_shape: tuple[int, ...] = (1, 1)) -> int:
    """How many entries a task should supply, given the shapes of one input row and of its cube.

    Each entry is evolved again and held in memory, so large rows get fewer: 1,000 for small images with class
    histories (frames, classes), 300 for cubes (frames, H, W) up to 64 px, and about 30 at 256 px with 61 frames.
    """
    most = MAX_CLASS_ENTRIES if len(cube_shape) == 2 else MAX_MAP_ENTRIES
    entry_bytes = 4 * (math.prod(row_shape) + math.prod(cube_shape))
    return max(_MIN_ENTRIES, min(most, _ENTRY_MEMORY // entry_bytes))


@dataclass(frozen=True)
class Figure:
    name: str
    value: float | None  # None or NaN where it cannot be estimated; let `note` say why
    interval: tuple[float, float] | None = None
    note: str = ""
    unit: Unit = "share"
    lead: tuple[float, float] | None = None  # of a baseline: the interval of our result less this, on the same rows


@dataclass(frozen=True)
class Progress:
    """Series that share a unit. Each holds one value per super-epoch, from 1; None or NaN leaves a gap."""

    series: Mapping[str, Sequence[float | None]]
    kept: int  # the super-epoch whose labels the run keeps, from 1; 0 if it keeps none
    unit: Unit = "share"


@dataclass(frozen=True)
class NoiseMatrix:
    """Of the run's own changes."""

    counts: np.ndarray  # (classes, classes): row i says which labels were given to the rows that are now of class i


@dataclass(frozen=True)
class PurityCurve:
    """Purity and recall on held-out gold, going down the list by score."""

    recall: np.ndarray  # (points,)
    purity: np.ndarray  # (points,)
    chosen: tuple[float, float] | None = None  # recall and purity at the threshold that sets `accepted`


@dataclass(frozen=True)
class Annotator:
    name: str
    votes: int
    figures: Sequence[Figure] = ()  # the same for each annotator, such as accuracy, or bias and spread
    remarks: Sequence[str] = ()  # such as "careless"
    confusions: Sequence[tuple[str, str, float]] = ()  # a true class, the class that they give it, and how often


class Point(NamedTuple):
    """Of a light curve: the flux at an object's place in one frame. An unknown number is NaN."""

    mjd: float
    flux: float
    flux_err: float
    band: str
    mag: float = math.nan
    mag_err: float = math.nan
    limit_mag: float = math.nan
    detected: bool = True


@dataclass(frozen=True)
class MapEntry:
    """A point source if it has a position, a whole cutout if it has `sources`, else a mask. Ids may repeat."""

    id: str
    x: np.ndarray  # (H, W, C) without padding; for a source, science and template less their sky, in units of noise
    given: np.ndarray  # (H, W) or (H, W, C)
    corrected: np.ndarray  # in the shape and units of `given`
    position: tuple[float, float] | None  # x and y, in 0-based pixels
    score: float  # NaN for what is no candidate
    cube: np.ndarray  # (frames, H, W), in any units; there may be no frames
    accepted: bool = True
    doubtful: bool = False  # a catalogued source that the run does not believe
    verdict: str = ""  # what a person has said of it
    facts: Mapping[str, str] = field(default_factory=dict)  # by name, such as S/N or date; shown as they come
    light_curve: Sequence[tuple[float, float, float, str]] = ()  # the object's sightings: MJD, flux, its error, band
    sources: Sequence[Position] | None = None  # those catalogued in a whole cutout
    role: Role = ""
    family: str = ""  # entries that share one are judged side by side
    # Of a scan's object, whose verdict is on its id alone: what the saved table says of it, such as RA and Dec.
    record: Mapping[str, float | str] = field(default_factory=dict)
    photometry: Sequence[Point] = ()  # drawn in place of `light_curve`
    catalogued: Sequence[Position] = ()  # the given sources in a candidate's cutout
    candidates: Sequence[Position] = ()  # all those of the cutout; the gallery fills this

    @property
    def is_mask(self) -> bool:
        return self.position is None and self.sources is None


@dataclass(frozen=True)
class GoldTable:
    """What a page of rows to check saves."""

    name: str
    use: str  # a sentence on what to do with it
    pixel_origin: int = 0


@dataclass(frozen=True)
class Report:
    key: str  # names the verdicts in the browser's storage: the same for all results of one run
    headline: Sequence[str]  # sentences that say what changed, the main one first
    trust: Sequence[Figure] = ()
    baselines: Sequence[Figure] = ()  # shown as bars side by side, so include our own result, first
    warnings: Sequence[str] = ()
    progress: Sequence[Progress] = ()  # one chart each
    diagnostic: NoiseMatrix | PurityCurve | None = None
    classes: Sequence[str] = ()  # the names behind the noise matrix
    candidates: int = 0  # how many there are in all; `entries` may hold fewer
    entries: Sequence[MapEntry] = ()  # best first; or give a `gallery`
    support_steps: int = 0  # frames 1 to this of each cube belong to the support phase
    kind: str = "sources"  # of `entries`
    measure: str = ""  # what `baselines` measure, to follow a share: "of the labels right"
    about: Mapping[str, str] = field(default_factory=dict)  # by name: the run, its data and the date
    run: str = ""  # the folder, for commands; empty where no run can take verdicts on these rows
    round: int = 1  # the run's latest
    verdicts: Sequence[Verdict] = ()  # that the run holds
    asked: Sequence[str] = ()  # ids whose entries come first
    sample_note: str = ""  # what more checks of the random sample would gain; empty where there is no such queue
    gold_table: GoldTable | None = None  # for a page that is only for checking rows
    restated: Sequence[str] = ()  # sentences of the terminal's summary that the page leaves to its figures
    gallery: Gallery | None = None  # of all that can be judged, drawn on demand
    annotators: Sequence[Annotator] = ()  # worst first

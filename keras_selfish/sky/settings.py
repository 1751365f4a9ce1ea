"""Settings of `simulate` and `cutout`. This module imports nothing heavy, so the CLI can show the defaults."""

import math
from dataclasses import dataclass

from keras_selfish.errors import InputError
from keras_selfish.limits import MAX_MODEL_SIDE


@dataclass(frozen=True)
class SkySettings:
    """The defaults are the demo sky. An S/N is that of a matched filter on the science image."""

    rows: int = 600  # pairs of cutouts
    epochs: int = 3  # rows per object
    size: int = 32  # pixels along a side
    gold_share: float = 0.3  # of objects
    missed_rate: float = 0.5  # share of the transients outside gold that the catalogue lacks, at every epoch
    blank_share: float = 0.4  # chance that a cutout holds no transient
    multiple_share: float = 0.2  # chance that an object has one or two more transients near it
    min_snr: float = 4.0
    max_snr: float = 40.0
    seed: int = 0
    artefacts: float = 0.0  # in 1,000 pixels of a science image
    variable_share: float = 0.0  # of stars
    astrometric_error: float = 0.0  # rms pixels between a science image and its template, along each axis
    fwhm: float = 0.0  # of the science images, in pixels; this and the next two are drawn if 0
    template_fwhm: float = 0.0
    template_depth: float = 0.0  # in visits
    frame_size: int = 0  # pixels along the side of whole frames, which are written instead of cutouts
    transients: int = 50  # in a frame

    def __post_init__(self) -> None:
        _check_ranges(self, artefacts=(0, 10), variable_share=(0, 1), astrometric_error=(0, 3))
        optional = {
            "fwhm": (1.5, 12),
            "template_fwhm": (1.5, 12),
            "template_depth": (0.1, 1000),
            "frame_size": (64, 8192),
        }
        _check_ranges(self, **{name: ends for name, ends in optional.items() if getattr(self, name)})
        if self.frame_size:
            _check_ranges(self, transients=(0, (self.frame_size // 24) ** 2))
        shares = dict.fromkeys(["gold_share", "missed_rate", "blank_share", "multiple_share"], (0, 1))
        _check_ranges(self, rows=(1, 10**7), epochs=(1, 1000), size=(16, 1024), seed=(0, math.inf), **shares)
        if not 0 < self.min_snr <= self.max_snr <= 1e4:
            raise InputError(f"expected 0 < min_snr <= max_snr <= 10000; received {self.min_snr} and {self.max_snr}")

    @property
    def fields(self) -> int:
        """How many objects there are."""
        return math.ceil(self.rows / self.epochs)


@dataclass(frozen=True)
class CutSettings:
    size: int = 64  # pixels along a side
    tile: bool = False  # cover the frame, instead of cutting around each source
    overlap: int = 0  # pixels that neighbouring tiles share
    per_source: int = 1
    blanks: int = 0  # further cutouts, away from every source
    all_gold: bool = False
    register: bool = False  # find the template's offset from the stars
    pixel_origin: int = 0  # of the source catalogue
    seed: int = 0

    def __post_init__(self) -> None:
        _check_ranges(self, size=(8, MAX_MODEL_SIDE), overlap=(0, self.size // 2), per_source=(1, 100))
        _check_ranges(self, blanks=(0, 10**5), pixel_origin=(0, 1), seed=(0, math.inf))
        if self.tile and (self.blanks or self.per_source > 1):
            raise InputError("--blanks and --per-source do not apply with --tile")
        if self.overlap and not self.tile:
            raise InputError("--overlap applies only with --tile")


def _check_ranges(settings: object, **ranges: tuple[float, float]) -> None:
    for name, (low, high) in ranges.items():
        if not low <= getattr(settings, name) <= high:
            raise InputError(f"{name} must be from {low} to {high}; received {getattr(settings, name)}")

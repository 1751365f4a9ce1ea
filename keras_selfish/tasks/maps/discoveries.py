"""The list of discoveries as a table, and the files that an astronomer takes from it."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console, files
from keras_selfish.data.tables import write_table
from keras_selfish.sky.catalogs.known import KnownSources
from keras_selfish.sky.catalogs.times import as_datetime
from keras_selfish.sky.files.writing import file_stems
from keras_selfish.sky.sources import flags

REGION_RADIUS = 5  # pixels
_REGION_HEADER = "# Region file format: DS9 version 4.1"
# Each column's ECSV type, unit, UCD and description, in the order of the files.
_COLUMNS = {
    "id": ("string", "", "meta.id", "the cutout or frame"),
    "x": ("float64", "pix", "pos.cartesian.x;instr.det", "0-based"),
    "y": ("float64", "pix", "pos.cartesian.y;instr.det", "0-based"),
    "ra": ("float64", "deg", "pos.eq.ra;meta.main", "ICRS"),
    "dec": ("float64", "deg", "pos.eq.dec;meta.main", "ICRS"),
    "score": ("float64", "", "stat.probability", "that the source is real"),
    "accepted": ("bool", "", "meta.code", ""),
    "group": ("int64", "", "meta.id.assoc", "shared by sightings of one object"),
    "flux": ("float64", "", "phot.flux", "of the PSF, in the science image's units"),
    "flux_err": ("float64", "", "stat.error;phot.flux", ""),
    "snr": ("float64", "", "stat.snr", ""),
    "mag": ("float64", "mag", "phot.mag", ""),
    "mjd": ("float64", "d", "time.epoch", ""),
    "band": ("string", "", "instr.bandpass", ""),
    "frame_x": ("float64", "pix", "pos.cartesian.x;instr.det", "0-based, in the whole frame"),
    "frame_y": ("float64", "pix", "pos.cartesian.y;instr.det", "0-based, in the whole frame"),
    "flags": ("string", "", "meta.code.qual", ""),
    "verdict": ("string", "", "meta.note", "what a person said of it"),
}
_DECIMALS = {"x": 3, "y": 3, "ra": 8, "dec": 8, "snr": 2, "mag": 3, "mjd": 6, "frame_x": 3, "frame_y": 3}
_CURVE = ("group", "id", "mjd", "band", "flux", "flux_err", "mag", "score", "accepted")


@dataclass(frozen=True)
class Discoveries:
    """Best first."""

    columns: dict[str, list[Any]]
    pixel_sizes: np.ndarray  # in degrees
    scales: np.ndarray  # what each flux is divided by in a light curve

    @classmethod
    def of(
        cls,
        values: Mapping[str, np.ndarray],
        marks: dict[str, np.ndarray],
        pixel_sizes: np.ndarray,
        own: Mapping[str, np.ndarray],
    ) -> "Discoveries":
        """`values` has `zero_point` in place of `mag`, and may have `scale`. `marks` stands for `flags`.

        `own` are further columns, such as the user's.
        """
        with np.errstate(all="ignore"):
            mag = np.where(values["flux"] > 0, values["zero_point"] - 2.5 * np.log10(values["flux"]), np.nan)
        values = {**values, "mag": mag, "flags": np.array(flags.as_text(marks), str)}
        columns = {
            name: (values[name].astype(float).round(_DECIMALS[name]) if name in _DECIMALS else values[name]).tolist()
            for name in _COLUMNS
        }
        # Scores keep every digit that they have: rounding would tie the best candidates.
        columns["score"] = [float(str(score)) for score in values["score"]]
        columns |= {name: [float(f"{value:.6g}") for value in columns[name]] for name in ("flux", "flux_err")}
        for name, cells in own.items():
            while name.casefold() in map(str.casefold, columns):
                name = f"given_{name}"
            columns[name] = cells.tolist()
        return cls(columns, pixel_sizes, values.get("scale", np.ones(len(pixel_sizes))))

    def __len__(self) -> int:
        return len(self.pixel_sizes)

    def line(self, index: int) -> dict[str, Any]:
        return {name: values[index] for name, values in self.columns.items()}

    @cached_property
    def objects(self) -> dict[int, list[int]]:
        """The sightings of each object that has an accepted one."""
        accepted = {group for group, on in zip(self.columns["group"], self.columns["accepted"], strict=True) if on}
        return {group: members for group, members in self._groups.items() if group in accepted}

    def counts(self) -> tuple[list[str], dict[str, Any]]:
        """Sentences and metrics."""
        accepted = [marks for marks, on in zip(self.columns["flags"], self.columns["accepted"], strict=True) if on]
        objects, vetoed = len(self.objects), sum("veto" in marks for marks in accepted)
        said = [f"They are sightings of {objects:,} object{'s' * (objects != 1)}."] * (objects < len(accepted))
        said += [f"{vetoed:,} of the sightings are in the veto table, and are flagged."] * bool(vetoed)
        return said, {"accepted_objects": objects}

    def facts(self, index: int) -> dict[str, str]:
        """For a person who judges the candidate."""
        one = self.line(index)
        date = as_datetime(one["mjd"]) if math.isfinite(one["mjd"]) else None
        flux, error = one["flux"], one["flux_err"]
        texts = {
            "S/N": f"{one['snr']:.1f}",
            "Flux": f"{float(f'{flux:.4g}'):g} ± {float(f'{error:.2g}'):g}",
            "Magnitude": f"{one['mag']:.2f}",
            "RA, Dec": f"{one['ra']:.6f}, {one['dec']:.6f}",
            "Date": f"{date:%Y-%m-%d %H:%M} (MJD {one['mjd']:.4f})" if date else "",
        }
        known = {name: text for name, text in texts.items() if "nan" not in text}
        return {name: text for name, text in (known | {"Band": one["band"], "Flags": one["flags"]}).items() if text}

    def light_curve(self, index: int) -> list[tuple[float, float, float, str]]:
        lines = map(self._on_one_scale, self._groups[self.columns["group"][index]])
        points = [(one["mjd"], one["flux"], one["flux_err"], one["band"]) for one in lines]
        return sorted(point for point in points if np.isfinite(point[:3]).all())

    def write(self, folder: Path) -> list[Path]:
        """Returns the main files."""
        write_table(folder / "discoveries.csv", list(self.columns), zip(*self.columns.values(), strict=True))
        files.write_text(folder / "discoveries.ecsv", self._ecsv())
        self._write_regions(folder)
        self._write_objects(folder)
        return [folder / "discoveries.csv", folder / "objects.csv"]

    def _on_one_scale(self, index: int) -> dict[str, Any]:
        one = self.line(index)
        return one | {name: float(f"{one[name] / self.scales[index]:.6g}") for name in ("flux", "flux_err")}

    @cached_property
    def _groups(self) -> dict[int, list[int]]:
        members = defaultdict(list)
        for index, group in enumerate(self.columns["group"]):
            members[group].append(index)
        return dict(members)

    def _ecsv(self) -> str:
        """Astropy's writer leaves an id that starts with # unquoted, and its reader then drops the row as a comment."""
        lines = ["# %ECSV 1.0", "# ---", "# datatype:"]
        for name in self.columns:
            further = "float64" if any(isinstance(cell, float) for cell in self.columns[name][:1]) else "string"
            datatype, unit, ucd, description = _COLUMNS.get(name, (further, "", "", ""))
            entry = {
                "name": _printable(name),
                "unit": unit,
                "datatype": datatype,
                "description": description,
                "meta": ucd and {"ucd": ucd},
            }
            lines.append(f"# - {json.dumps({key: value for key, value in entry.items() if value})}")
        lines += [" ".join(map(_ecsv_cell, row)) for row in (self.columns, *zip(*self.columns.values(), strict=True))]
        return "\n".join([*lines, ""])

    def _write_regions(self, folder: Path) -> None:
        """One file for all that has RA and Dec. Pixels mean something only in their own image, so each gets a file."""
        ids = list(dict.fromkeys(self.columns["id"]))
        stems, on_sky, in_pixels = dict(zip(ids, file_stems(ids), strict=True)), [], defaultdict(list)
        for index, size in enumerate(self.pixel_sizes.tolist()):
            one = self.line(index)
            # The format has no escapes, and DS9 hands text to Tcl.
            text = re.sub(r"[^A-Za-z0-9_.+-]", "_", one["id"])[:80]
            colour, tag = ("green", "accepted") if one["accepted"] else ("yellow", "candidate")
            style = f" # color={colour} text={{{text} {one['score']:.2f}}} tag={{{tag}}}"
            if math.isnan(one["ra"]):
                in_pixels[stems[one["id"]]].append(
                    f"circle({one['x'] + 1:.3f},{one['y'] + 1:.3f},{REGION_RADIUS}){style}"
                )
            else:
                arcsec = REGION_RADIUS * (3600 * size if size > 0 else 1)
                on_sky.append(f'circle({one["ra"]:.8f},{one["dec"]:.8f},{arcsec:.3f}"){style}')
        if on_sky:
            files.write_text(folder / "discoveries.reg", "\n".join([_REGION_HEADER, "icrs", *on_sky, ""]))
        for stem, circles in in_pixels.items():
            files.write_text(folder / "regions" / f"{stem}.reg", "\n".join([_REGION_HEADER, "image", *circles, ""]))

    def _write_objects(self, folder: Path) -> None:
        own = [name for name in self.columns if name not in _COLUMNS]
        best = ["group", "id", "x", "y", "ra", "dec", "score"]
        header = [
            *best,
            "sightings",
            "accepted_sightings",
            "first_mjd",
            "last_mjd",
            "peak_snr",
            "peak_mag",
            "flags",
            *own,
        ]
        objects, curves = [], []
        for members in self.objects.values():
            lines = list(map(self._on_one_scale, members))
            accepted = [one for one in lines if one["accepted"]]
            dates, mags = ([one[name] for one in accepted if math.isfinite(one[name])] for name in ("mjd", "mag"))
            marks = " ".join(name for name in flags.NAMES if any(name in one["flags"] for one in accepted))
            figures = [
                min(dates, default=None),
                max(dates, default=None),
                max(one["snr"] for one in accepted),
                min(mags, default=None),
            ]
            objects.append(
                [*map(accepted[0].get, best), len(lines), len(accepted), *figures, marks, *map(accepted[0].get, own)]
            )
            curves += [map(one.get, _CURVE) for one in sorted(lines, key=lambda one: np.nan_to_num(one["mjd"]))]
        write_table(folder / "objects.csv", header, objects)
        write_table(folder / "light-curves.csv", _CURVE, curves)


def vetoes(table: str | Path | None, arcsec: float, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The flag for candidates that a table of known sources holds."""
    if table and not Path(table).exists():
        console.warn(f"The veto table {table} is missing, so no candidate is flagged by it.")
        return {}
    return {"veto": in_table(KnownSources.read(Path(table), timed=True), arcsec, values)} if table else {}


def in_table(known: KnownSources, arcsec: float, values: Mapping[str, np.ndarray]) -> np.ndarray:
    sky, frame = (
        np.column_stack([values[first], values[second]]) for first, second in (("ra", "dec"), ("frame_x", "frame_y"))
    )
    return known.holds(sky, frame, values["mjd"], arcsec)


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _ecsv_cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + _printable(value).replace('"', '""') + '"'
    return '""' if math.isnan(value) else str(value)

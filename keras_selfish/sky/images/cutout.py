"""From full frames and a source catalogue to cutouts and their transient table."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from keras_selfish import console, limits
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables import Table, read_table, write_table
from keras_selfish.data.tables.cells import column_name
from keras_selfish.errors import InputError
from keras_selfish.settings import COLUMNS
from keras_selfish.sky.catalogs.columns import EXPOSURE_COLUMNS, own_columns
from keras_selfish.sky.catalogs.naming import PIXEL_COLUMNS, SKY_COLUMNS, with_positions_named
from keras_selfish.sky.catalogs.positions import has_positions, read_positions
from keras_selfish.sky.files import world
from keras_selfish.sky.files.fits import Image, split_spec
from keras_selfish.sky.files.writing import BLOCK, file_stems, write_image
from keras_selfish.sky.images.frames import read_frames
from keras_selfish.sky.images.pairs import size_text
from keras_selfish.sky.settings import CutSettings

MARGIN = 4  # least pixels between a source and the edge of the cutout that is made for it
HEADER = ("id", "science", "template", "x", "y", "gold", "object", "frame_x", "frame_y")
# A catalogue's column that lost one of these names to a mapped one must not take it back in the table of cutouts.
_TAKEN = {*COLUMNS, *itertools.chain(*PIXEL_COLUMNS, *SKY_COLUMNS)}


@dataclass(frozen=True)
class _Sources:
    positions: np.ndarray  # (S, 2) in the science frame
    names: list[str]
    gold: np.ndarray
    columns: dict[str, np.ndarray]  # the user's own


def read_sources_table(path: Path, columns: Mapping[str, str]) -> Table:
    """A catalogue of a frame's sources, with the `--column` options that map its headers."""
    table = read_table(path, columns, mapping_hint=lambda name: f"--column {name}=NAME")
    if absent := [f"{ours}={theirs}" for ours, theirs in columns.items() if ours not in table.mapped]:
        raise InputError(f"--column {absent[0]}: the header of {path} is {some(table.headers.values(), 12)}")
    return with_positions_named(table)


def cut_frames(
    science_spec: str | Path, template_spec: str | Path, catalog: Table | None, folder: Path, settings: CutSettings
) -> tuple[int, int]:
    """Write `cutouts/` and `catalog.csv` in an empty `folder`. Returns the numbers of cutouts and sources."""
    if catalog is None and not settings.tile and not settings.blanks:
        raise InputError("there is nothing to cut around: give --catalog, or use --tile")
    science, template = read_frames(science_spec, template_spec, settings.register)
    frame = np.array(science.pixels.shape[::-1])
    size = np.minimum(settings.size, frame)
    prefix = file_stems([split_spec(science_spec)[0].name.split(".fit")[0]])[0]
    sources = _read_sources(catalog, science, prefix, settings)

    corners = _tiles(frame, size, settings.overlap) if settings.tile else _around(sources, frame, size, settings)
    limits.check_disk(folder, len(corners) * 2 * (4 * int(size.prod()) + 2 * BLOCK), "the cutouts")
    known = ~(np.isnan(science.pixels) | np.isnan(template.pixels))
    corners = [corner for corner in corners if known[_window(corner, size)].any()]
    if not corners:
        raise InputError(f"there is nothing to cut: no source lies where {science_spec} and {template_spec} have data")
    tree = KDTree(sources.positions)
    members = [tree.query_ball_point(corner + (size - 1) / 2, size.max() / 2, p=np.inf) for corner in corners]
    members = [
        [source for source in sorted(near) if world.inside(sources.positions[source] - corner, size[::-1])]
        for near, corner in zip(members, corners, strict=True)
    ]
    objects, gold = _objects(members, sources)

    lines, seen = [], science.exposure
    with console.progress("Cutting", len(corners), "cutouts") as bar:
        for number, corner in enumerate(corners):
            name, wcs = f"{prefix}-{number:05d}", world.cut_wcs(science.wcs_text, corner)
            paths = [f"cutouts/{name}_{role}.fits" for role in ("science", "template")]
            for path, image in zip(paths, (science, template), strict=True):
                exposure = replace(image.exposure, offset=tuple(corner))
                write_image(
                    folder / path, image.pixels[_window(corner, size)], wcs + exposure.header_text(), exposure.psf
                )
            shared = [gold[number] or settings.all_gold, objects[number], *corner, seen.mjd, seen.band, seen.zero_point]
            for source in members[number]:
                own = [cells[source] for cells in sources.columns.values()]
                lines.append([name, *paths, *(sources.positions[source] - corner).round(3), *shared, *own])
            if not members[number]:
                lines.append([name, *paths, None, None, *shared, *[None] * len(sources.columns)])
            bar.update()
    write_table(folder / "catalog.csv", [*HEADER, "mjd", "band", "zero_point", *sources.columns], lines)
    held = set().union(*members)
    if lost := len(sources.names) - len(held):
        console.warn(f"{lost:,} sources have no cutout, since one of the frames has no data around them")
    return len(corners), len(held)


def _read_sources(catalog: Table | None, science: Image, prefix: str, settings: CutSettings) -> _Sources:
    if catalog is None:
        return _Sources(np.empty((0, 2)), [], np.empty(0, bool), {})
    if not has_positions(catalog):
        raise InputError(f"{catalog.path} has no columns x and y, or ra and dec. Map yours with --column x=NAME.")
    problems, shape = Problems(), science.pixels.shape
    positions, sky = read_positions(catalog, settings.pixel_origin, problems)
    gold = catalog.flags("gold", problems)
    for row in np.flatnonzero(~np.isnan(positions[:, 0]) & ~world.inside(positions, shape)).tolist():
        x, y = positions[row]
        problems.add(f"{catalog.where(row)}: 0-based pixel ({x:.6g}, {y:.6g}) is off the frame of {size_text(shape)}")
    on_sky = ~np.isnan(sky[:, 0])
    if on_sky.any() and science.wcs is None:
        problems.add(f"{catalog.path} gives RA and Dec, but neither frame has a usable celestial WCS")
    problems.raise_if_any()

    if on_sky.any():
        positions[on_sky] = world.to_pixels(science.wcs, sky[on_sky])
    kept = world.inside(positions, shape)
    # A catalogue in RA and Dec may well cover more sky than one frame.
    if outside := np.flatnonzero(on_sky & ~kept).tolist():
        more = f", as are {len(outside) - 1:,} more" if len(outside) > 1 else ""
        console.warn(f"{catalog.where(outside[0])}: RA and Dec are off the science frame{more}; passed over")
    named = zip(catalog.get("object"), catalog.get("name"), catalog.get("id"), catalog.lines, strict=True)
    names = [group or name or key or f"{prefix}-row{line}" for group, name, key, line in named]
    own = own_columns(catalog, np.flatnonzero(kept)[:, None].tolist())
    columns = {f"catalog_{header}" if column_name(header) in _TAKEN else header: cells for header, cells in own.items()}
    # A catalogue's own date and band are those of its sources' discovery, and must not pass for the frame's.
    columns |= {f"catalog_{name}": np.array(catalog[name], str)[kept] for name in EXPOSURE_COLUMNS if name in catalog}
    return _Sources(positions[kept], list(itertools.compress(names, kept)), gold[kept], columns)


def _window(corner: np.ndarray, size: np.ndarray) -> tuple[slice, slice]:
    return np.s_[corner[1] : corner[1] + size[1], corner[0] : corner[0] + size[0]]


def _tiles(frame: np.ndarray, size: np.ndarray, overlap: int) -> list[np.ndarray]:
    """The last tile of each row and column is moved back to end at the frame's edge."""
    xs, ys = (
        [*range(0, length - side, max(side - overlap, 1)), length - side]
        for length, side in zip(frame, size, strict=True)
    )
    limits.check_count("the tiling", len(xs) * len(ys), limits.MAX_ROWS, "cutouts")
    return [np.array([x, y]) for y in ys for x in xs]


def _around(sources: _Sources, frame: np.ndarray, size: np.ndarray, settings: CutSettings) -> list[np.ndarray]:
    """Corners that put each source at a random place in its cutout, then those of cutouts with no source."""
    rng = np.random.default_rng(settings.seed)
    margin = np.minimum(MARGIN, (size - 1) // 2)
    pixels = np.rint(sources.positions).astype(int).repeat(settings.per_source, axis=0)
    low, high = (np.clip(pixels - offset, 0, frame - size) for offset in (size - 1 - margin, margin))
    corners = rng.integers(low, high + 1)

    tries = rng.integers(0, frame - size + 1, (50 * settings.blanks, 2))
    distances, _ = KDTree(sources.positions).query(tries + (size - 1) / 2, p=np.inf)
    blanks = tries[distances > size.max() / 2 + MARGIN][: settings.blanks]
    if len(blanks) < settings.blanks:
        console.warn(f"The frame has room for only {len(blanks):,} of the {settings.blanks:,} blank cutouts")
    return [*corners, *blanks]


def _objects(members: list[list[int]], sources: _Sources) -> tuple[list[str], list[bool]]:
    """Each cutout's object and gold flag. Cutouts that share a source are one object, so no split can part them."""
    names, name_of = np.unique(np.array(sources.names, str), return_inverse=True)
    links = np.array([(name_of[held[0]], name_of[source]) for held in members for source in held], int).reshape(-1, 2)
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(names), len(names)))
    component = csgraph.connected_components(graph, directed=False)[1]
    first_name = names[np.unique(component, return_index=True)[1]]
    plain = set(component[name_of[~sources.gold]])
    owners = [component[name_of[held[0]]] if held else None for held in members]
    return (
        ["" if owner is None else str(first_name[owner]) for owner in owners],
        [owner is not None and owner not in plain for owner in owners],
    )

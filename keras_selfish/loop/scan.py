"""Scanning many nights. Each pair is searched once, and kept until its files change; the list is made from those."""

import dataclasses
import functools
import hashlib
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from keras_selfish import console, files
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.errors import InputError
from keras_selfish.labels.base import WITHDRAW, Verdict
from keras_selfish.report.content import MAX_MAP_ENTRIES, Report
from keras_selfish.report.write import write_report
from keras_selfish.runs import scan_folder
from keras_selfish.runs.ledger import RESULTS, Ledger
from keras_selfish.runs.out_folder import is_scan, output_folder
from keras_selfish.runs.scan_folder import STATE, VERDICTS, Scan
from keras_selfish.sky.files.fits import split_spec
from keras_selfish.sky.files.writing import BLOCK, file_stems
from keras_selfish.tasks.outputs import Findings
from keras_selfish.tasks.scan import outputs, shown, verdicts
from keras_selfish.tasks.scan.night import Night
from keras_selfish.tasks.scan.objects import Objects
from keras_selfish.tasks.scan.pairs import Pair, files_of
from keras_selfish.tasks.scan.result import Choices, ScanResult, gather
from keras_selfish.tasks.scan.verdicts import read_verdicts

if TYPE_CHECKING:
    from keras_selfish.loop.searching import Settings

__all__ = ["VERDICTS", "held_verdicts", "is_scan", "read_verdicts", "rewrite", "scan", "scan_report", "store_verdicts"]


def scan(
    pairs: list[Pair],
    settings: "Settings",
    choices: Choices,
    out: Path,
    inputs: Sequence[Path] = (),
    save_images: bool = False,
    workers: int = 0,
    ray_address: str | None = None,
) -> Findings:
    """`inputs` are the tables that were read, which must not be replaced."""
    frames, earlier = _identified(pairs, settings), None
    with suppress(InputError):
        earlier = Scan.open(out) if is_scan(out) else None
    # A template makes a series of nights one job, wherever its file has moved.
    if earlier and {one.template_digest for one in earlier.frames} & {one.template_digest for one in frames}:
        job, page_key = earlier.job, earlier.page_key
    else:
        templates = {os.path.relpath(split_spec(pair.template)[0], out.resolve()) for pair in pairs}
        job, page_key = sorted(templates), secrets.token_hex(8)
    with output_folder(out, "scan", [out.resolve() / name for name in job]) as ledger:
        specs = {spec for pair in pairs for spec in (pair.science, pair.template)}
        ledger.release([*inputs, *(path for spec in specs for path in files_of(spec))])
        scan_folder.stored_verdicts(out)  # a fault in them should show before the long work
        if earlier and not earlier.frames[0].science:
            console.say(f"An earlier release wrote {out} and kept too little for photometry, so all is searched again.")
        state = Scan(_searched(frames, settings, ledger, workers, ray_address), choices, job, page_key)
        state.save(ledger)
        if earlier:
            _leave(earlier, state, ledger)
        findings = _write(state, ledger)
        images = _save_images(state, ledger) if save_images else []
    return dataclasses.replace(findings, paths=findings.paths + images)


def rewrite(folder: Path) -> Findings:
    """Write a scan's outputs again, with the verdicts as they now stand."""
    with output_folder(folder, "scan", [folder.resolve() / name for name in Scan.open(folder).job]) as ledger:
        state = Scan.open(folder)
        if not (folder / STATE).exists():
            state.save(ledger)
        return _write(state, ledger)


def result_of(folder: Path, state: Scan | None = None) -> ScanResult:
    state = state or Scan.open(folder)
    return ScanResult(state.nights(folder), state.choices, scan_folder.stored_verdicts(folder))


def scan_report(folder: Path, limit: int | None = MAX_MAP_ENTRIES) -> Report:
    state = Scan.open(folder)
    with console.collect_warnings() as warnings:
        result = result_of(folder, state)
        said, _ = outputs.summarise(result, state.frames)
    return shown.report_of(result, said, _with_the_frames(warnings, state, result), state.page_key, str(folder), limit)


def store_verdicts(folder: Path, given: Sequence[Verdict]) -> bool:
    """Whether they change anything. Only their `id`, which names a place, and their `action` count."""
    nights, objects = _objects_in(folder)
    found, problems = verdicts.objects_named([one.id for one in given], objects, nights).tolist(), Problems()
    if strangers := [one.id for one, index in zip(given, found, strict=True) if index < 0]:
        if len(strangers) == len(given):
            raise InputError(f"{folder} has no candidate at {some(strangers)}. Are these the verdicts of another scan?")
        console.warn(f"{folder} has no candidate at {some(strangers)}, so those verdicts are not used.")
    new: dict[int, Verdict] = {}
    for one, index in zip(given, found, strict=True):
        if one.action not in verdicts.ACTIONS:
            problems.add(f"{one.id}: the verdict {quoted(one.action)} is none of {', '.join(verdicts.ACTIONS)}")
        elif index >= 0 and (first := new.setdefault(index, one)).action != one.action:
            problems.add(f"The object at {one.id} has two verdicts: {first.action} and {one.action}.")
    problems.raise_if_any()
    with scan_folder.adding_verdicts(folder) as log:
        held, _ = verdicts.standing(log, objects, nights)
        new = {index: one for index, one in new.items() if held.get(index, WITHDRAW) != one.action}
        if reversals := [one.id for index, one in new.items() if index in held and one.action != WITHDRAW]:
            console.warn(f"This reverses an earlier verdict, or its withdrawal, on {some(reversals)}.")
        log += new.values()
    return bool(new)


def held_verdicts(folder: Path) -> list[Verdict]:
    """By the names that the objects have now."""
    nights, objects = _objects_in(folder)
    names = verdicts.names_of(objects, nights)
    held, _ = verdicts.standing(scan_folder.stored_verdicts(folder), objects, nights)
    return [Verdict(names[index], action) for index, action in held.items() if action != WITHDRAW]


def _objects_in(folder: Path) -> tuple[list[Night], Objects]:
    return _gathered(folder, tuple(Scan.open(folder).frames))


@functools.lru_cache(1)
def _gathered(folder: Path, _frames: tuple[Pair, ...]) -> tuple[list[Night], Objects]:
    """A server stores verdicts one by one."""
    return gather(Scan.open(folder).nights(folder))


def _identified(pairs: list[Pair], settings: "Settings") -> list[Pair]:
    """With the key of each search, which changes with whatever it depends on."""

    def digest(*described: object) -> str:
        return hashlib.sha256(repr(described).encode()).hexdigest()[:24]

    @functools.cache
    def of_frame(spec: str) -> str:
        return digest(split_spec(spec)[1], list(map(files.digest, files_of(spec))))

    run, frames = settings.fitted and hashlib.sha256(settings.fitted).hexdigest(), []
    for pair in pairs:
        try:
            science, template = of_frame(pair.science), of_frame(pair.template)
        except OSError as error:
            frames.append(dataclasses.replace(pair, cause=f"{error.filename} cannot be opened: {error.strerror}"))
            continue
        key = digest(scan_folder.FORMAT, science, template, settings.register, settings.seed, run)
        cause = f"{pair.name} is a copy of its template" * (science == template and len(pairs) > 1)
        frames.append(dataclasses.replace(pair, cause=cause, key=key, template_digest=template))
    return frames


def _searched(
    frames: list[Pair], settings: "Settings", ledger: Ledger, workers: int, address: str | None
) -> list[Pair]:
    """Search those that are not in the folder yet. The ones that could not be searched come back with their cause."""
    from keras_selfish.loop.searching import search_all  # slow to import, and of no use in vetting

    distinct = {frame.key: frame for frame in frames[::-1] if not frame.cause}
    if copies := [frame.name for frame in frames if distinct.get(frame.key, frame) is not frame]:
        console.warn(f"These are copies of other frames, and add no evidence: {some(copies)}.")
    causes = {
        key: str(found.get("cause", ""))
        for key in distinct
        if (found := scan_folder.read_search(ledger.folder, key)) is not None
    }
    missing = [frame for key, frame in reversed(distinct.items()) if key not in causes]
    if causes:
        console.say(f"{len(causes):,} of {len(distinct):,} pairs were searched before.")
    for done, (number, outcome) in enumerate(search_all(missing, settings, workers, address), 1):
        frame, found = missing[number], outcome.found
        if outcome.lasting:
            scan_folder.write_search(ledger, frame.key, found, outcome.planes)
        causes[frame.key] = str(found.get("cause", ""))
        if len(missing) > 1:
            seen = "skipped" if "cause" in found else f"FWHM {found['fwhm']:.1f} px, {len(found['flux']):,} candidates"
            console.say(f"[{done}/{len(missing)}] {frame.name}: {seen}")
    frames = [dataclasses.replace(frame, cause=frame.cause or causes[frame.key]) for frame in frames]
    if all(frame.cause for frame in frames):
        problems = Problems()
        for frame in frames:
            problems.add(frame.cause if frame.cause.startswith(frame.template) else frame.named_cause)
        problems.raise_if_any()
    return frames


def _leave(earlier: Scan, state: Scan, ledger: Ledger) -> None:
    """Free the disk of the searches that were made anew. Those of frames that are merely left out are kept."""
    ids, keys = {frame.name for frame in state.frames}, {frame.key for frame in state.frames}
    gone = [frame for frame in earlier.frames if frame.key not in keys]
    ledger.discard(name for frame in gone if frame.name in ids for name in scan_folder.names_of(frame.key))
    if earlier.job == state.job and (absent := [frame.name for frame in gone if frame.name not in ids]):
        console.warn(
            f"The last scan in {ledger.folder} also had {some(absent, 3)}. To keep those in the list, name them again; "
            "they are not searched twice."
        )


def _write(state: Scan, ledger: Ledger) -> Findings:
    with console.collect_warnings() as warnings, ledger.staging(RESULTS) as stage:
        result = result_of(ledger.folder, state)
        paths = outputs.write_tables(result, state.frames, stage.folder)
        said, metrics = outputs.summarise(result, state.frames)
        for warning in (warnings := _with_the_frames(warnings, state, result)):
            console.warn(warning)
        metrics["warnings"] = warnings
        files.write_json(stage.folder / "metrics.json", metrics)
        accepted = int(result.accepted.sum())
        limit = min(MAX_MAP_ENTRIES, accepted + max(40, accepted // 2))  # the rest is noise, and slow to draw
        report = shown.report_of(result, said, warnings, state.page_key, str(ledger.folder), limit)
        paths += [stage.folder / "metrics.json", *write_report(report, stage.folder)]
    return Findings(said, metrics, stage.placed(paths))


def _with_the_frames(warnings: list[str], state: Scan, result: ScanResult) -> list[str]:
    skipped = [f"Skipped: {frame.named_cause}" for frame in state.frames if frame.cause]
    searched = [text for night in result.nights for text in night.found["warnings"].tolist()]
    return list(dict.fromkeys([*skipped, *searched, *warnings]))


def _save_images(state: Scan, ledger: Ledger) -> list[Path]:
    keys, nights = {frame.name: frame.key for frame in state.frames}, state.nights(ledger.folder)
    for night, stem in zip(nights, file_stems([night.name.split(".fit")[0] for night in nights]), strict=True):
        names, key = [f"images/{stem}-{kind}.fits" for kind in outputs.IMAGES], keys[night.name]
        if not all(_is_image_of(ledger.folder / name, key) for name in names):
            with ledger.staging(f"images {stem}") as stage:
                outputs.write_images(night, key, [stage.folder / name for name in names])
    return [ledger.folder / "images"]


def _is_image_of(path: Path, key: str) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return key.encode() in file.read(BLOCK) and path.stat().st_size % BLOCK == 0
    return False

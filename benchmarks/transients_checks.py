"""Checks of a transient run: against its own primary, of its intervals, fluxes and artefacts, and with no gold."""

import shutil
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.io import fits

from benchmarks import transients_data as data
from benchmarks.harness import out_option, percent, print_table, real_data, remembered
from keras_selfish.backend import start_quietly
from keras_selfish.sky.simulation.simulate import SkySettings

_DOUBTED_ROWS = 420  # as on the demo sky


def scored(folder: Path, draw: data.Draw, seed: int, config: str) -> dict[str, Any]:
    def compute() -> dict[str, Any]:
        from keras_selfish.loop.closed import Loop
        from keras_selfish.loop.publish import evaluate, publish
        from keras_selfish.runs.folder import open_run

        with open_run(folder, data=str(draw.catalog), config=config, seed=seed) as run:
            loop = Loop(run)
            return {
                "metrics": publish(loop, loop.run_all()).findings.metrics,
                "truth": evaluate(loop, draw.truth).metrics,
            }

    return remembered(folder.with_name(f"{folder.name}.json"), compute)


def small_skies(out: Path, seeds: range, sizes: tuple[int, ...]) -> None:
    """The demo's recipe, on skies like its own."""
    rows, held, pulls, ratios = [], [], [], []
    for gold in sizes:
        runs = []
        for seed in seeds:
            sky = SkySettings(rows=_DOUBTED_ROWS + gold, gold_share=gold / (_DOUBTED_ROWS + gold), seed=seed)
            draw, folder = data.sky_draw(out / f"small sky {gold} {seed}", sky), out / f"small run {gold} {seed}"
            runs.append(scored(folder, draw, seed, "demo"))
            truth, estimates = runs[-1]["truth"], runs[-1]["metrics"]["estimates"]
            intervals = {name: estimates[f"{name}_interval"] for name in ("recall", "purity", "missed")}
            held.append([ends and ends[0] <= truth[name] <= ends[1] for name, ends in intervals.items()])
            for measured, error, true in _fluxes(folder, draw):
                pulls.append((measured - true) / error)
                ratios.append(measured / true)
        ours, alone = np.transpose(
            [[its["recall_at_purity"]["0.9"] for its in (one["truth"], one["truth"]["baseline"])] for one in runs]
        )
        used = sum(one["metrics"].get("e2l_used", True) for one in runs)
        rows.append(
            [gold, percent(ours.mean()), percent(alone.mean()), f"{np.sum(ours >= alone)} of {len(runs)}", used]
        )
    print_table(
        ["Gold rows", "Ours: recall at 90% purity", "The primary alone", "Ours no worse in", "E2L used in"], rows
    )
    counts = [f"{sum(map(bool, its))} of {sum(one is not None for one in its)}" for its in zip(*held, strict=True)]
    print_table(["90% intervals hold for", "Recall", "Purity", "Missed sources"], [["", *counts]])
    figures = [len(ratios), f"{np.median(ratios):.3f}", f"{np.std(pulls):.2f}"]
    print_table(["Sources above 10σ", "Flux over true flux", "Scatter over stated error"], [figures])


def _fluxes(folder: Path, draw: data.Draw) -> list[tuple[float, float, float]]:
    true = [row for row in data.read_csv(draw.truth) if row["x"] and float(row["snr"]) > 10]
    return [
        (float(found["flux"]), float(found["flux_err"]), float(row["flux"]))
        for found in data.read_csv(folder / "discoveries.csv")
        for row in true
        if found["accepted"] == "1" and row["id"] == found["id"] and _apart(found, row) <= data.MATCH_PIXELS
    ]


def _apart(one: dict[str, str], other: dict[str, str]) -> float:
    return float(np.hypot(*(float(one[axis]) - float(other[axis]) for axis in "xy")))


def artefacts(run: Path, draw: data.Draw, out: Path) -> None:
    """Cosmic rays and hot pixels of 10σ to 200σ, each in a cutout that is truly blank."""
    from keras_selfish import load_run

    truth, rng, lines, places = data.positions(draw.truth), np.random.default_rng(5), [], {}
    blank = [row for row in data.read_csv(draw.catalog) if row["gold"] == "0" and not truth[row["id"]]]
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir(parents=True)
    for number, row in enumerate(rng.permutation(blank)[:200]):
        science = fits.getdata(draw.catalog.parent / row["science"]).astype(np.float32)
        noise = 1.4826 * np.nanmedian(np.abs(science - np.nanmedian(science)))
        name, length = (f"hot {number}", 1) if number % 2 else (f"ray {number}", rng.integers(2, 8))
        start, angle, height = (
            rng.uniform(9, min(science.shape) - 9, 2),
            rng.uniform(0, 2 * np.pi),
            np.exp(rng.uniform(np.log(10), np.log(200))),
        )
        places[name] = np.rint(start + np.outer(np.arange(length), [np.cos(angle), np.sin(angle)])).astype(int)
        science[places[name][:, 1], places[name][:, 0]] += noise * height * rng.uniform(0.5, 1, length)
        fits.writeto(out / f"{number}.fits", science)
        lines.append([name, f"{number}.fits", (draw.catalog.parent / row["template"]).resolve(), "", ""])
    found = (
        load_run(run)
        .predict(data.write_csv(out / "table.csv", ["id", "science", "template", "x", "y"], lines))
        .to_frame()
    )
    taken = {
        one.id
        for one in found[found["accepted"]].itertuples()
        if np.hypot(*(places[one.id] - (one.x, one.y)).T).min() <= 2.5
    }
    counts = [
        f"{sum(name.startswith(kind) for name in taken)} of {sum(name.startswith(kind) for name in places)}"
        for kind in ("ray", "hot")
    ]
    print_table([f"Accepted by {run.name}", "Cosmic rays", "Hot pixels"], [["", *counts]])


def ztf(out: Path) -> None:
    """The catalogue as it comes, and without its gold."""
    folder = real_data("ztf", out)
    with_gold, rows = data.Draw(folder / "catalog.csv", folder / "truth.csv"), data.read_csv(folder / "catalog.csv")
    table = [
        [
            row["id"],
            *((folder / row[role]).resolve() for role in ("science", "template")),
            row["x"],
            row["y"],
            0,
            row["object"],
        ]
        for row in rows
        if row["gold"] == "0"
    ]
    without = data.Draw(
        data.write_csv(out / "ztf without gold.csv", ["id", "science", "template", "x", "y", "gold", "object"], table),
        with_gold.truth,
    )
    lines = []
    for name, draw in {"no gold": without, "gold": with_gold}.items():
        result = scored(out / f"ztf {name}", draw, 0, "default")
        truth, estimates = result["truth"], result["metrics"]["estimates"]
        shown = [
            f"{percent(truth[key])} ({' to '.join(percent(end, 0) for end in estimates[f'{key}_interval'])})"
            for key in ("recall", "purity")
        ]
        recalls = [percent(its["recall_at_purity"]["0.9"]) for its in (truth, truth["baseline"])]
        lines.append([name, *recalls, *shown, result["metrics"]["completeness"]["snr_at_half"]])
    print_table(
        [
            "ZTF",
            "Recall at 90% purity",
            "The primary alone",
            "Accepted: recall (stated)",
            "Purity (stated)",
            "S/N at half",
        ],
        lines,
    )
    artefacts(out / "ztf gold", with_gold, out / "ztf artefacts")


@click.command(help=__doc__)
@out_option
@click.argument("parts", nargs=-1, type=click.Choice(["skies", "ztf"]))
@click.option("--first-seed", default=0, show_default=True, help="The recipe was tuned on seeds from 300.")
@click.option("--seeds", default=5, show_default=True)
@click.option("--gold", "sizes", multiple=True, default=(100, 200, 400), show_default=True)
def main(out: Path, parts: tuple[str, ...], first_seed: int, seeds: int, sizes: tuple[int, ...]) -> None:
    start_quietly()
    if "skies" in parts or not parts:
        small_skies(out, range(first_seed, first_seed + seeds), sizes)
        name = f"{sizes[-1]} {first_seed}"
        sky = out / f"small sky {name}"
        draw = data.Draw(sky / "catalog.csv", sky / "truth.csv")
        artefacts(out / f"small run {name}", draw, out / "sky artefacts")
    if "ztf" in parts or not parts:
        ztf(out)


if __name__ == "__main__":
    main()

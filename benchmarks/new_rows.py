"""`predict` on rows that a run never saw, beside such rows inside a run."""

import gzip
import zlib
from pathlib import Path

import click
import numpy as np

from benchmarks import transients_data as data
from benchmarks.harness import command, out_option, percent, print_table, real_data, remembered
from keras_selfish.labels.noise import symmetric

_RUN_ROWS, _GOLD_ROWS, _NEW_ROWS = 10_000, 500, 2000


def _idx(folder: Path, name: str, header: int) -> np.ndarray:
    path = next(folder.glob(f"train-{name}*"))
    return np.frombuffer(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes(), "u1")[
        header:
    ]


def digits(out: Path) -> None:
    """Half of the labels are wrong, inside the run and in the new rows."""
    mnist, rng = real_data("mnist", out), np.random.default_rng(11)
    rows = rng.permutation(60_000)[: _GOLD_ROWS + _RUN_ROWS + _NEW_ROWS]
    x, truth = _idx(mnist, "images", 16).reshape(-1, 28, 28)[rows], _idx(mnist, "labels", 8)[rows].astype(int)
    gold, inside = np.arange(len(rows)) < _GOLD_ROWS, np.arange(len(rows)) < len(rows) - _NEW_ROWS
    given = np.where(gold, truth, symmetric(truth, 0.5, 10, rng))
    folder = out / "new digits"
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "run.npz", x=x[inside], y=given[inside], gold=gold[inside])
    np.savez(folder / "labelled.npz", x=x[~inside], y=given[~inside])
    np.savez(folder / "unlabelled.npz", x=x[~inside])
    remembered(folder / "cost.json", lambda: command("relabel", "--run", folder / "run", "--data", folder / "run.npz"))

    def right(name: str) -> np.ndarray:
        if name != "run":
            command("predict", "--run", folder / "run", "--data", folder / f"{name}.npz", "--out", folder / name)
        labels = [int(row["label"]) for row in data.read_csv(folder / name / "labels.csv")]
        return (labels == truth[inside])[_GOLD_ROWS:] if name == "run" else labels == truth[~inside]

    names = {"Inside the run": "run", "New, with labels": "labelled", "New, without": "unlabelled"}
    print_table(["MNIST", "% clean"], [[title, percent(right(name).mean())] for title, name in names.items()])


def cutouts(out: Path) -> None:
    """A third of the objects outside gold are in one run and held back from another."""
    ztf, folder = real_data("ztf", out), out / "new cutouts"
    rows = data.read_csv(ztf / "catalog.csv")
    for row in rows:
        row.update({role: str((ztf / row[role]).resolve()) for role in ("science", "template")})
    held = [row for row in rows if row["gold"] == "0" and zlib.crc32(row["object"].encode()) % 3 == 1]
    held_ids, bare = {row["id"] for row in held}, ("id", "science", "template", "object")
    tables = {
        "all": rows,
        "rest": [row for row in rows if row["id"] not in held_ids],
        "held": held,
        "bare": [{name: row[name] for name in bare} for row in held],
    }
    paths = {
        name: data.write_csv(folder / f"{name}.csv", its[0], (row.values() for row in its))
        for name, its in tables.items()
    }
    for name in ("all", "rest"):
        remembered(
            folder / f"{name}.json", lambda name=name: command("relabel", "--run", folder / name, "--data", paths[name])
        )
    for name in ("held", "bare"):
        command("predict", "--run", folder / "rest", "--data", paths[name], "--out", folder / name)
    nothing = data.write_csv(folder / "nothing.csv", ["id", "x", "y"], [])

    def figures(name: str, catalog: Path) -> list[str]:
        draw, entries = data.Draw(catalog, ztf / "truth.csv"), data.read_list(folder / name / "discoveries.csv")
        _, hits, missed = data.mark([one for one in entries if one.accepted], draw, held_ids)
        return [
            f"{missed}",
            *map(percent, (hits.sum() / missed, hits.mean(), data.recall(entries, draw, held_ids, 0.9))),
        ]

    print_table(
        [f"{len(held_ids)} ZTF cutouts", "Missed sources", "% found", "% pure", "% recall at 90% purity"],
        [
            ["Inside a run", *figures("all", paths["all"])],
            ["New, with their catalogue", *figures("held", paths["held"])],
            ["New, with none", *figures("bare", nothing)],
        ],
    )


@click.command(help=__doc__)
@out_option
@click.option("--only", type=click.Choice(["digits", "cutouts"]))
def main(out: Path, only: str | None) -> None:
    for part in (digits, cutouts):
        if only in (None, part.__name__):
            part(out)


if __name__ == "__main__":
    main()

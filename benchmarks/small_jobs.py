"""The whole command, page included, on small jobs: its CPU time, and how many labels it leaves right."""

from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.feature_cases import Cases
from benchmarks.harness import command, out_option, percent, print_table, real_data
from benchmarks.tables import noised


def write_jobs(out: Path) -> dict[str, tuple[Path, np.ndarray]]:
    """Each job's data, and its right labels."""
    folder = out / "small-jobs"
    folder.mkdir(parents=True, exist_ok=True)
    digits = Cases(out).mnist().take(np.arange(800), 0).flipped(0.3, 100)
    np.savez(folder / "digits.npz", x=digits.x.reshape(-1, 28, 28), y=digits.given)
    news = pd.read_csv(real_data("human-labels", out) / "ag-news.csv.gz")[-2000:]
    news[["text"]].assign(label=news.noisy).to_csv(folder / "news.csv", index=False)
    hotels = pd.read_csv(real_data("tables", out) / "overlapping" / "hotels.csv.gz")[:2000]
    kinds = pd.factorize(hotels.pop("truth"), sort=True)[0]
    hotels.assign(label=noised(kinds, "even", 100)).to_csv(folder / "hotels.csv", index=False)
    return {
        "800 MNIST digits, 30% wrong": (folder / "digits.npz", digits.truth),
        "2,000 AG News texts": (folder / "news.csv", news.truth.to_numpy()),
        "2,000 hotel bookings, 20% wrong": (folder / "hotels.csv", kinds),
    }


@click.command(help=__doc__)
@out_option
def main(out: Path) -> None:
    lines = []
    for name, (data, truth) in write_jobs(out).items():
        run = data.with_suffix("")
        spent = command("relabel", "--data", data, "--run", run, "--restart")
        table = pd.read_csv(run / "labels.csv")
        right = (percent(np.mean(table[column] == truth)) for column in ("given_label", "label"))
        lines.append([name, *right, f"{spent['cpu_seconds']:.1f}"])
    print_table(("Job", "Given", "Ours", "CPU seconds"), lines)


if __name__ == "__main__":
    main()

"""What 100 and 300 verdicts gain from each queue of the report, with truth in the person's place."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from benchmarks.harness import percent, print_table, real_data, remembered
from keras_selfish.data.tables import write_table
from keras_selfish.loop.closed import Loop
from keras_selfish.report.rows import random_queue, teaching_queue
from keras_selfish.runs.folder import open_run
from keras_selfish.runs.rounds import add_verdicts

DATA_SETS = {"LabelMe": "labelme", "AG News": "ag-news"}
COUNTS = (100, 300)


def finish(folder: Path, **inputs: Any) -> Any:
    with open_run(folder, **inputs) as run:
        loop = Loop(run)
        return loop.outputs(loop.run_all())


def scores(outputs: Any, truth: np.ndarray, before: np.ndarray, judged: np.ndarray) -> dict[str, Any]:
    """`before` says which labels were right before the verdicts."""
    right = np.array(outputs.data.labels.names)[outputs.decisions.labels] == truth
    others, figures = np.setdiff1d(np.arange(len(truth)), judged), outputs.figures
    estimate = figures["clean_after"] if figures["basis"] == "pairs" else None
    return {
        "right": right.mean(),
        "direct": float(np.sum(~before[judged])),
        "learnt": float(right[others].sum() - before[others].sum()),
        "reach": estimate and (estimate["high"] - estimate["low"]) / 2,
        "covered": estimate and bool(estimate["low"] <= right[others].mean() <= estimate["high"]),
    }


def measure(table: pd.DataFrame, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, truth = Path(scratch), table["truth"].to_numpy(str)
        table.drop(columns="truth").rename(columns={"noisy": "label"}).to_csv(folder / "data.csv", index_label="id")
        first = finish(folder / "first", data=str(folder / "data.csv"), seed=seed)
        before = np.array(first.data.labels.names)[first.decisions.labels] == truth
        found = {"None": scores(first, truth, before, np.empty(0, int))}
        queues = {
            "teach most": ("correct", teaching_queue(first.decisions.confidence, first.outcome.doubted)),
            "random sample": ("gold", random_queue(first.unreviewed, seed)),
        }
        for name, (action, queue) in queues.items():
            for count in COUNTS:
                rows, copy = queue[:count], shutil.copytree(folder / "first", folder / f"{action}-{count}")
                lines = ((first.data.ids[row], action, truth[row]) for row in rows)
                write_table(folder / "verdicts.csv", ["id", "verdict", "label"], lines)
                with open_run(copy, create=False) as run:
                    add_verdicts(run, folder / "verdicts.csv", first)
                found[f"{count}, {name}"] = scores(finish(copy), truth, before, rows)
        return found


@click.command()
@click.option("--out", type=click.Path(path_type=Path), default="runs/benchmarks")
@click.option("--seeds", default=3)
def main(out: Path, seeds: int) -> None:
    lines = []
    for title, name in DATA_SETS.items():
        table = pd.read_csv(real_data("human-labels", out) / f"{name}.csv.gz")
        runs = [
            remembered(out / f"queues-{name}-{seed}.json", lambda table=table, seed=seed: measure(table, seed))
            for seed in range(seeds)
        ]
        for verdicts in runs[0]:
            found = pd.DataFrame([run[verdicts] for run in runs]).astype(float)
            mean, measured = found.mean(), found["reach"].notna().sum()
            interval = f"±{100 * mean['reach']:.1f}, held truth in {found['covered'].sum():.0f} of {measured}"
            gains = [round(mean["direct"]), round(mean["learnt"])]
            lines.append([title, verdicts, percent(mean["right"]), *gains, interval if measured else "none"])
    print_table(["Data", "Verdicts", "% right", "Mended by hand", "Gained elsewhere", "Interval"], lines)


if __name__ == "__main__":
    main()

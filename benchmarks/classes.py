"""The default recipe for class labels, beside its peers and beside its own estimates."""

from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.class_cases import Case
from benchmarks.class_scores import Judge
from benchmarks.harness import out_option, percent, print_table, remembered, scored_run

TARGETS = {
    Case("mnist", "symmetric", 0.5, 9000): 99.3,
    Case("mnist", "symmetric", 0.8, 9000): 99.0,
    Case("mnist", "symmetric", 0.8, 500): 97.5,
    Case("mnist", "pair-flip", 0.45, 500): 99.7,
    Case("mnist", "symmetric", 0.0, 9000): 99.9,
    Case("cifar-10n", "worst", 0, 1000): 82,
    Case("cifar-10n", "aggregate", 0, 1000): 93,
}
PEERS = ("primary-alone", "gold-only", "cleanlab", "co-teaching")


def run_ours(case: Case, out: Path, seed: int) -> dict[str, Any]:
    return scored_run(out / f"{case.name}-seed-{seed}", *case.write(out, seed), "--seed", seed)


def judge(case: Case, out: Path, seed: int) -> Judge:
    return Judge(out / f"{case.name}-seed-{seed}", case.write(out, seed)[1], case.tuning_rows)


def score_ours(case: Case, out: Path, seed: int) -> dict[str, Any]:
    knowing = judge(case, out, seed)
    return knowing.score(knowing.ours)


def run_peer(peer: str, case: Case, out: Path, cpu_seconds: float) -> dict[str, Any]:
    from benchmarks.class_peers import score_peer  # imports TensorFlow

    return score_peer(peer, out / f"{case.name}-seed-0", judge(case, out, 0), cpu_seconds)


def describe(method: str, scores: list[dict[str, Any]], cpu_seconds: float) -> list[str]:
    def mean(key: str) -> float | None:
        values = [score[key] for score in scores if score[key] is not None]
        return float(np.mean(values)) if values else None

    shares = [percent(mean("clean"), 2), percent(mean("precision")), percent(mean("recall"))]
    return [method, str(len(scores)), *shares, f"{mean('spoiled'):.0f}", f"{cpu_seconds / 60:.1f}"]


def check_estimates(result: dict[str, Any]) -> list[str]:
    def interval(figure: dict[str, float]) -> str:
        return f"{percent(figure['value'])} ({percent(figure['low'])}–{percent(figure['high'])})"

    estimates, truth = result["metrics"]["estimates"], result["evaluation"]
    return [
        *(interval(estimates["noise_rate"]), percent(1 - truth["clean_before"])),
        *(interval(estimates["clean_after"]), percent(truth["selfish_evolution"]["clean"])),
        percent(truth["calibration_error"], 2),
    ]


@click.command(help=__doc__)
@out_option
@click.option("--only", multiple=True, help="Run the cases whose name holds this text.")
@click.option("--draws", default=3, show_default=True, help="Noise draws for MNIST. CIFAR gets one.")
@click.option("--peer", "peers", multiple=True, type=click.Choice([*PEERS, "none"]), default=PEERS)
def main(out: Path, only: tuple[str, ...], draws: int, peers: tuple[str, ...]) -> None:
    scores, estimates, costs = [], [], []
    for case, target in TARGETS.items():
        if only and not any(text in case.name for text in only):
            continue
        seeds = range(draws if case.source == "mnist" else 1)
        runs = [remembered(out / f"{case.name}-seed-{s}.json", partial(run_ours, case, out, s)) for s in seeds]
        budget = runs[0]["cpu_seconds"]
        ours = [remembered(out / f"{case.name}-ours-{s}.json", partial(score_ours, case, out, s)) for s in seeds]
        scores.append([case.name, target, *describe("ours", ours, budget)])
        for peer in (name for name in peers if name != "none"):
            score = remembered(out / f"{case.name}-{peer}.json", partial(run_peer, peer, case, out, budget))
            scores.append(["", "", *describe(peer, [score], score["cpu_seconds"])])
        estimates += [[case.name, seed, *check_estimates(run)] for seed, run in enumerate(runs)]
        costs.append([case.name, *(f"{max(r[k] for r in runs) / n:.1f}" for k, n in (("seconds", 60), ("peak_gb", 1)))])
    print_table(
        ("Case", "Target", "Method", "Draws", "% clean", "Precision", "Recall", "Spoiled", "CPU minutes"), scores
    )
    print_table(
        ("Case", "Seed", "Noise, estimated", "true", "Clean, estimated", "true", "Calibration error"),
        estimates,
    )
    print_table(("Case", "Longest run, minutes", "Peak GB"), costs)


if __name__ == "__main__":
    main()

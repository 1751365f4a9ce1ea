"""The default recipe on feature vectors: beside its peers, beside its own estimates, and its speed and flags."""

import resource
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

import click
import numpy as np
from sklearn.metrics import average_precision_score, f1_score

from benchmarks import feature_peers as peers
from benchmarks.feature_cases import Case, Cases
from benchmarks.harness import out_option, percent, print_table, remembered
from keras_selfish import relabel
from keras_selfish.tasks.classes.decisions import calibration_error

DRAWS = 3
# Test rows whose label most of five crowd workers refused: Northcutt, Athalye and Mueller, in cleanlab/label-errors.
MNIST_ERRORS = (947, 1621, 1901, 2130, 2462, 2597, 2654, 3520, 3558, 5937, 6651, 6783, 8527, 9679, 9729)
METHODS = ("No gold", "cleanlab", "Frame 0", "Paired gold", "Gold, old labels unknown", "Gold alone", "Frame 0, paired")


@click.group(help=__doc__)
def main() -> None:
    pass


def paired(case: Case, seed: int) -> Any:
    return relabel(case.x, case.given, gold_label=np.where(case.gold(seed), case.truth, np.nan), seed=seed)


def unpaired(case: Case, seed: int) -> Any:
    return relabel(case.x, np.where(case.gold(seed), case.truth, case.given), case.gold(seed), seed=seed)


def contest(case: Case, seed: int, cleanlab: list[peers.Answer]) -> dict[str, Any]:
    """Every method is scored on the same rows. Where a peer has two forms, it gets the better in each score."""
    gold = case.gold(seed)
    rows = case.scored(gold)
    wrong = (case.given != case.truth)[rows]

    def score(labels: np.ndarray, given_confidence: np.ndarray) -> list[float]:
        clean = float(np.mean((labels == case.truth)[rows]))
        if not wrong.any():
            return [clean, 0.0, 0.0]
        return [
            clean,
            average_precision_score(wrong, -given_confidence[rows]),
            f1_score(wrong, (labels != case.given)[rows]),
        ]

    def ours(result: Any) -> list[peers.Answer]:
        return [(result.labels, result.given_confidence)]

    plain, with_pairs = peers.frame_zero(case, gold)
    answers = (
        ours(relabel(case.x, case.given, seed=seed)),
        cleanlab,
        [plain],
        ours(paired(case, seed)),
        ours(unpaired(case, seed)),
        [peers.gold_alone(x, case, gold) for x in peers.scalings(case.x) if cleanlab],
        [with_pairs],
    )
    scores = {
        name: np.max([score(*one) for one in its], axis=0).tolist()
        for name, its in zip(METHODS, answers, strict=True)
        if its
    }
    return scores | {"Given": [1 - float(wrong.mean())]}


def contests(draw: Callable[[int], Case], draws: int, with_peers: bool) -> list[dict[str, Any]]:
    results, last, cleanlab = [], None, []
    for seed in range(draws):
        if (case := draw(seed)) is not last:
            last, cleanlab = case, [peers.cleanlab(x, case.given) for x in peers.scalings(case.x) if with_peers]
        results.append(contest(case, seed, cleanlab))
    return results


@main.command()
@out_option
@click.option("--only", multiple=True, help="Run the cases whose name holds this text.")
@click.option(
    "--peers/--no-peers", "with_peers", default=True, help="Peers need not be measured again after a change of ours."
)
def table(out: Path, only: tuple[str, ...], with_peers: bool) -> None:
    """Ours beside cleanlab, gold alone and frame 0."""
    cases = Cases(out)
    human = cases.human()
    worst, aggregate, news = (human[name] for name in ("CIFAR-10N worst", "CIFAR-10N aggregate", "AG News, E5"))
    plan: dict[str, tuple[Callable[[int], Case], int]] = {
        **{name: (lambda _, case=case: case, DRAWS) for name, case in human.items()},
        **{f"{name}, 200 rows": (case.small, 5) for name, case in human.items() if "n-grams" not in name},
        "CIFAR-10N aggregate, 100 classes": (aggregate.squared, DRAWS),
        "CIFAR-10N worst, a class of 5%": (worst.with_rare_class, DRAWS),
        "AG News, E5, a class of 5%": (news.with_rare_class, DRAWS),
        "CIFAR-10, 1% symmetric": (partial(worst.flipped, 0.01), DRAWS),
        **{
            f"{name.removesuffix('N worst')}, clean": (lambda _, case=case: case.clean(), 1)
            for name, case in human.items()
            if "aggregate" not in name and "n-grams" not in name
        },
    }
    results = {
        name: remembered(
            out / "features" / f"{name}{'' if with_peers else ', ours'}.json", partial(contests, *its, with_peers)
        )
        for name, its in plan.items()
        if not only or any(text in name for text in only)
    }
    for at, title in enumerate(("% clean", "Average precision, %", "F1, %")):
        columns = [name for name in ["Given"] * (at == 0) + list(METHODS) if name in next(iter(results.values()))[0]]
        print_table(
            (title, *columns),
            (
                [name, *(percent(np.mean([draw[method][at] for draw in draws])) for method in columns)]
                for name, draws in results.items()
                if at == 0 or draws[0]["Given"][0] < 1
            ),
        )


@main.command()
@out_option
@click.option("--gold", type=click.Choice(["none", "paired"]), required=True)
def pixels(out: Path, gold: str) -> None:
    """The network that images get, on MNIST with 50% symmetric noise."""
    case = Cases(out).mnist().flipped(0.5, 0)
    case, start = replace(case, x=case.x.reshape(-1, 28, 28)), time.process_time()
    result, rows = paired(case, 0) if gold == "paired" else relabel(case.x, case.given), ~case.gold(0)
    clean, after = np.mean((result.labels == case.truth)[rows]), result.metrics["estimates"]["clean_after"]
    line = (
        gold,
        percent(clean, 2),
        f"{percent(after['low'])} to {percent(after['high'])}",
        f"{time.process_time() - start:.0f}",
    )
    print_table(("Gold", "% clean", "Its own interval", "CPU seconds"), [line])


@main.command()
@out_option
def published(out: Path) -> None:
    """Where the known errors of MNIST's test set rank, with no gold."""
    case = Cases(out).mnist("t10k")
    table = relabel(case.x.reshape(-1, 28, 28), case.given).to_frame()
    ranks, tied = table.suspect_rank[list(MNIST_ERRORS)], table.given_confidence.value_counts().iloc[0]
    print_table(
        ("Known errors", "In the first 100", "The last one's rank", "Labels changed", "Most rows with one confidence"),
        [(len(ranks), (ranks <= 100).sum(), ranks.max(), table.changed.sum(), tied)],
    )


@main.command()
@out_option
def estimates(out: Path) -> None:
    """Whether the intervals hold, over ten draws of gold from each data set."""

    def trial(case: Case, run: Callable[[Case, int], Any], seed: int) -> list[float]:
        result, rows = run(case, seed), ~case.gold(seed)
        right, figures = (result.labels == case.truth)[rows], result.metrics["estimates"]
        truths = {"noise_rate": np.mean((case.given != case.truth)[rows]), "clean_after": right.mean()}
        return [
            *(float(figures[key]["low"] <= true <= figures[key]["high"]) for key, true in truths.items()),
            *(figures[key]["high"] - figures[key]["low"] for key in truths),
            calibration_error(result.confidence[rows], right),
        ]

    for run in (paired, unpaired):
        lines = []
        for name, case in Cases(out).human().items():
            path = out / "features" / f"estimates-{run.__name__}-{name}.json"
            trials = np.array(
                remembered(path, lambda case=case, run=run: [trial(case, run, seed) for seed in range(10)])
            )
            lines.append(
                [name, *(f"{held:.0f}/10" for held in trials[:, :2].sum(0)), *map(percent, trials[:, 2:].mean(0))]
            )
        print_table(
            (run.__name__, "Noise held", "Result held", "Width, noise", "Width, result", "Calibration error"), lines
        )


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    def once() -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


@main.command()
@out_option
def speed(out: Path) -> None:
    """CPU time beside cleanlab's, after import. Set OMP_NUM_THREADS=1, or idle threads count too."""
    lines = []
    for name, case in Cases(out).human().items():
        for one in (case, case.small(0)) if len(case.x) == 10_000 else ():
            ours = cpu_seconds(partial(paired, one, 0), 2)
            theirs = [cpu_seconds(partial(peers.cleanlab, x, one.given), 2) for x in peers.scalings(one.x)]
            lines.append([name, len(one.x), f"{ours:.2f}", *(f"{its:.2f} ({ours / its:.1f}×)" for its in theirs)])
    print_table(("Data", "Rows", "Ours, s", "cleanlab, features as they are", "cleanlab, unit rows"), lines)


@main.command()
@click.option("--rows", default=1_000_000, show_default=True)
@click.option("--classes", default=10, show_default=True)
@click.option("--run", type=click.Path(path_type=Path), help="Also write the run's files and report here.")
def scale(rows: int, classes: int, run: Path | None) -> None:
    """Time and memory on made-up clusters in 384 dimensions, with 20% wrong labels. The memory includes the input."""
    rng = np.random.default_rng(0)
    truth, x = rng.integers(classes, size=rows), rng.standard_normal((rows, 384), np.float32)
    centres = rng.standard_normal((classes, 384), np.float32) * (0.2 if classes <= 10 else 1)
    for start in range(0, rows, 10_000):
        x[start : start + 10_000] += centres[truth[start : start + 10_000]]
    case, start = Case(x, truth, truth, 500).flipped(0.2, 0), time.process_time()
    result = relabel(x, case.given, gold_label=np.where(case.gold(0), truth, np.nan), run=run)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    line = (
        rows,
        classes,
        f"{seconds:.0f}",
        f"{peak:.1f}",
        f"{x.nbytes / 2**30:.1f}",
        percent(np.mean(result.labels == truth)),
    )
    print_table(("Rows", "Classes", "CPU seconds", "Peak GiB", "Input GiB", "% clean"), [line])


@main.command()
@out_option
def flags(out: Path) -> None:
    """Planted troubles, beside cleanlab's Datalab."""
    from cleanlab import Datalab

    cases, rng = Cases(out), np.random.default_rng(0)
    photos, news = (
        one.take(np.flatnonzero(one.scored()), 500)
        for one in (cases.cifar("aggregate"), cases.texts("ag-news", "e5", 4000))
    )
    strangers = {
        "CIFAR-10N": (photos, cases.embedded("digits-dinov2", cases.mnist().x[:40].reshape(-1, 28, 28))),
        "AG News": (news, cases.texts("sentiment", "e5", 2000).x[-40:]),
    }
    lines = []
    for name, (case, junk) in strangers.items():
        count, gold = len(case.x), case.gold(0)
        copied = rng.permutation(count)[:80]
        blurred = case.x[copied[40:]] + 0.05 * case.x.std(axis=0) * rng.standard_normal((40, case.x.shape[1]))
        x = np.vstack([case.x, junk, case.x[copied[:40]], blurred]).astype(np.float32)
        given = np.r_[case.given, rng.choice(case.given, 40), case.given[copied]]
        spoiled = np.flatnonzero(gold)[:20]
        checked = np.r_[np.where(gold, case.truth, np.nan), np.full(120, np.nan)]
        checked[spoiled] = case.flipped(1, 0).given[spoiled]
        table = relabel(x, given, gold_label=checked).to_frame()
        with redirect_stdout(StringIO()), warnings.catch_warnings(action="ignore"):
            lab = Datalab({"label": np.where(np.isnan(checked), given, checked).astype(int)}, label_name="label")
            lab.find_issues(features=x, issue_types={"outlier": {}, "near_duplicate": {}, "label": {}})
        theirs, rows = lab.get_issues(), np.arange(len(x))
        copies = table["flags"].str.contains("duplicate") | table.id.isin(table.copy_of)
        troubles = {
            "rows of no class": (
                rows[count : count + 40],
                table["flags"].str.contains("outlier"),
                theirs.is_outlier_issue,
            ),
            "copies": (np.r_[copied, rows[count + 40 :]], copies, theirs.is_near_duplicate_issue),
            "wrong gold": (spoiled, table["flags"].str.contains("gold"), theirs.is_label_issue & ~np.isnan(checked)),
        }
        for trouble, (planted, *found) in troubles.items():
            counts = (f"{its[planted].sum()} / {its.sum() - its[planted].sum()}" for its in map(np.asarray, found))
            lines.append([f"{name}, {trouble}", len(planted), *counts])
    print_table(("Trouble", "Planted", "Ours: found / others flagged", "Datalab"), lines)


if __name__ == "__main__":
    main()

"""The paper's MNIST table beside ours, from `--config paper`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from benchmarks.class_cases import Case
from benchmarks.harness import out_option, percent, print_table, remembered, scored_run

PUBLISHED = {0.5: (91.3, 89.7, 93.9), 0.8: (58.7, 63.6, 78.8)}  # baseline, 1 and 10 super-epochs


def run_paper(case: Case, out: Path, seed: int, super_epochs: int) -> dict[str, Any]:
    arguments = ("--config", "paper", "--seed", seed, "--super-epochs", super_epochs)
    return scored_run(out / f"paper-{case.name}-seed-{seed}", *case.write(out, seed), *arguments)


@click.command(help=__doc__)
@out_option
@click.option("--seed", default=0)
@click.option("--super-epochs", default=10)
@click.option("--noise", "rates", type=click.Choice(list(PUBLISHED)), multiple=True, default=list(PUBLISHED))
@click.option("--cifar", is_flag=True, help="Run CIFAR-10 with 50% symmetric noise instead.")
def main(out: Path, seed: int, super_epochs: int, rates: tuple[float, ...], cifar: bool) -> None:
    mnist = [Case("mnist", "symmetric", rate, 9000) for rate in rates]
    table, costs = [], []
    for case in [Case("cifar-10n", "symmetric", 0.5, 7500)] if cifar else mnist:
        path = out / f"paper-{case.name}-seed-{seed}-{super_epochs}.json"
        result = remembered(path, partial(run_paper, case, out, seed, super_epochs))
        scores, noise = result["evaluation"], f"{case.rate:.0%}"
        ours = (scores["baseline"]["clean"], scores["clean_by_super_epoch"][0], scores["clean_by_super_epoch"][-1])
        published = PUBLISHED[case.rate] if not cifar and super_epochs == 10 else ("–",) * 3
        variants = ("baseline", "1 super-epoch", f"{super_epochs} super-epochs")
        table += [(noise, *row) for row in zip(variants, published, map(percent, ours), strict=True)]
        minutes = (f"{result[key] / 60:.1f}" for key in ("seconds", "cpu_seconds"))
        costs.append((noise, *minutes, f"{result['peak_gb']:.1f}"))
    print_table(("Noise", "Variant", "Paper, % clean", "Ours, % clean"), table)
    print_table(("Noise", "Minutes", "CPU minutes", "Peak GB"), costs)


if __name__ == "__main__":
    main()

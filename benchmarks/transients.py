"""The transient results, as Markdown tables: `python -m benchmarks.transients [TABLE ...]`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks import transients_data as data
from benchmarks import transients_runs as runs
from benchmarks.harness import out_option, percent, print_table, real_data
from benchmarks.matched_filter import Significance, fitted_significance, known_significance, matched_filter
from benchmarks.transients_data import Draw, Entry
from keras_selfish.sky.simulation.simulate import SkySettings

TABLES = ("paper", "ztf", "sky", "blank", "complete", "review", "table")
PUBLISHED = {  # (missed rate, train rows): soft and hard similarity of the baseline, then of Selfish Evolution
    (0.2, None): (68.1, 73.0, 75.6, 82.7),
    (0.5, 500): (8.9, 0.0, 13.4, 8.4),
    (0.5, None): (9.1, 4.7, 31.8, 50.1),
}


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [[percent(value) if isinstance(value, float | None) else value for value in row] for row in rows]
    click.echo(f"## {title}\n")
    print_table(header, cells)


@dataclass(frozen=True)
class Benchmark:
    out: Path
    seeds: Sequence[int]
    peer_draws: int
    table_size: int
    table_recipes: Sequence[str]

    @property
    def work(self) -> Path:
        return self.out / "transients"

    @property
    def ztf_folder(self) -> Path:
        return real_data("ztf", self.out)

    def paper(self) -> None:
        draw = Draw(self.ztf_folder / "catalog.csv", self.ztf_folder / "truth.csv")
        record = runs.relabel(self.work / "ztf-paper", draw, 0, config="paper")
        keys = ["missed", "discoveries", "recall", "false_discoveries", "clean", "soft_similarity", "hard_similarity"]
        found, untouched = data.read_list(self.work / "ztf-paper/discoveries.csv"), data.untouched_ids(self.ztf_folder)
        _, hits, missed = data.mark([one for one in found if one.accepted], draw, data.blank_ids(draw) & untouched)
        sides = {"Selfish Evolution": record["truth"], "primary alone": record["truth"]["baseline"]}
        rows = [[name, *(figures[key] for key in keys)] for name, figures in sides.items()]
        rows.append(["Selfish Evolution, untouched rows", missed, hits.sum(), hits.sum() / missed, np.sum(~hits)])
        show(f"`paper` on the ZTF catalogue ({record['cpu']:.0f} s of CPU)", ["", *keys], rows)

    def ztf(self) -> None:
        self._compare("ZTF", [self._ztf_run(seed) for seed in self.seeds], 0.9, data.untouched_ids(self.ztf_folder))

    def sky(self) -> None:
        done = [self._sky_run(seed) for seed in self.seeds]
        oracles = {
            "matched filter that knows the sky": known_significance,
            "matched filter that must fit its brightness": fitted_significance,
        }
        more = {name: [self._oracle(name, seed, way) for seed in self.seeds] for name, way in oracles.items()}
        self._compare("Simulated sky", done, 0.95, None, more)

    def blank(self) -> None:
        seed = self.seeds[0]
        draw = data.ztf_draw(self.ztf_folder, self.work / f"ztf-blank-{seed} data", seed, missed_rate=1)
        starts = {"from the simulated sky": self._sky_run(seed)[0] / "primary.keras", "from scratch": None}
        rows = []
        for name, model in starts.items():
            folder = self.work / f"ztf-blank-{seed} {name}"
            truth = runs.relabel(folder, draw, seed, model=model)["truth"]
            rows.append([name, truth["recall_at_purity"]["0.9"], truth["recall"], truth["purity"]])
        show("ZTF with every non-gold label blank", ["", "recall at 90%", "accepted: recall", "purity"], rows)

    def complete(self) -> None:
        seed = self.seeds[0]
        draw = data.ztf_draw(self.ztf_folder, self.work / f"ztf-complete-{seed} data", seed, missed_rate=0)
        metrics = runs.relabel(self.work / f"ztf-complete-{seed}", draw, seed)["metrics"]
        keys = ["rows", "accepted", "doubtful"]
        show("ZTF with a complete catalogue", keys, [[metrics[key] for key in keys]])

    def review(self) -> None:
        folder, draw = self._ztf_run(self.seeds[0])
        judged, after = runs.after_review(folder, draw, 100)
        rest = data.blank_ids(draw) - {entry.id for entry in judged}
        lists = {"before": data.read_list(folder / "discoveries.csv"), "after": after}
        rows = [[name, *(data.recall(found, draw, rest, p) for p in (0.9, 0.95))] for name, found in lists.items()]
        real = data.mark(judged, draw, {entry.id for entry in judged})[1].sum()
        show(f"Reviewing the top 100 ({real} real), on the other cutouts", ["", "recall at 90%", "at 95%"], rows)

    def table(self) -> None:
        rows, size = [], self.table_size
        for rate, first in [(0.5, None), (0.2, None), (0.5, 500), (0.2, 500)]:
            # As in the paper: 3,712 cutouts of 373 supernovae, 507 of them gold, and none blank.
            settings = SkySettings(3712, 10, size, 507 / 3712, rate, blank_share=0, multiple_share=0)
            draw = _first_rows(data.sky_draw(self.work / f"table-{size}-{rate} data", settings), first)
            for recipe in self.table_recipes:
                folder = self.work / f"table-{size}-{rate}-{first or 'all'} {recipe}"
                truth = runs.relabel(folder, draw, 0, config=recipe)["truth"]
                sides = (truth["baseline"], truth)
                ours = [side[f"{kind}_similarity"] for side in sides for kind in ("soft", "hard")]
                found = f"{truth['discoveries']}/{truth['missed']}"
                rows.append([f"{rate:.0%}", first or "all", recipe, *ours, found, truth["false_discoveries"]])
            if published := PUBLISHED.get((rate, first)):
                rows.append([f"{rate:.0%}", first or "all", "published", *map(str, published), "", ""])
        header = ["noise", "rows", "recipe", "baseline soft", "baseline hard", "soft", "hard", "discoveries", "false"]
        show(f"The paper's table, at {size} px", header, rows)

    def _ztf_run(self, seed: int) -> tuple[Path, Draw]:
        draw = data.ztf_draw(self.ztf_folder, self.work / f"ztf-{seed} data", seed)
        runs.relabel(self.work / f"ztf-{seed}", draw, seed)
        return self.work / f"ztf-{seed}", draw

    def _sky_settings(self, seed: int) -> SkySettings:
        return SkySettings(rows=2400, gold_share=data.GOLD_SHARE, seed=seed)

    def _oracle(self, name: str, seed: int, significance: Significance) -> list[Entry]:
        return data.cached_list(
            self.work / f"sky-{seed} {name}.csv",
            lambda: [Entry(*candidate) for candidate in matched_filter(self._sky_settings(seed), significance)],
        )

    def _sky_run(self, seed: int) -> tuple[Path, Draw]:
        draw = data.sky_draw(self.work / f"sky-{seed} data", self._sky_settings(seed))
        runs.relabel(self.work / f"sky-{seed}", draw, seed)
        return self.work / f"sky-{seed}", draw

    def _compare(
        self,
        title: str,
        done: list[tuple[Path, Draw]],
        purity: float,
        untouched: set[str] | None,
        more: dict[str, list[list[Entry]]] | None = None,
    ) -> None:
        folders = [folder for folder, _ in done]
        with_peers = folders[: self.peer_draws]
        lists = {
            "Selfish Evolution": [data.read_list(folder / "discoveries.csv") for folder in folders],
            "E2L on frame 0 only": [runs.frame_0_only(folder) for folder in with_peers],
            **{name: [runs.plain_model(folder, name) for folder in with_peers] for name in runs.PLAIN_MODELS},
            "subtraction and sep": [runs.classical(*one, purity) for one in done],
            **(more or {}),
        }
        rows = []
        for name, found in lists.items():
            if not found:
                continue
            pairs = [(own, draw, data.blank_ids(draw)) for own, (_, draw) in zip(found, done, strict=False)]
            recalls = [data.recall(*pair, purity) for pair in pairs]
            rows.append([name, *recalls, *[None] * (len(done) - len(found)), np.mean(recalls)])
            if untouched:
                rows[-1].append(np.mean([data.recall(own, draw, ids & untouched, purity) for own, draw, ids in pairs]))
        header = ["", *(f"seed {seed}" for seed in self.seeds), "mean", *(["untouched rows"] if untouched else [])]
        show(f"{title}: recall at {purity:.0%} purity", header, rows)
        header = ["seed", "recall", "purity", "estimated", "calibration error", "beside catalogued", "wall s", "CPU s"]
        show(f"{title}: the accepted list", header, map(_accepted, self.seeds, done))


def _accepted(seed: int, done: tuple[Path, Draw]) -> list[object]:
    folder, draw = done
    record, found = runs.relabel(folder, draw, seed), data.read_list(folder / "discoveries.csv")
    truth, interval = record["truth"], record["metrics"]["estimates"]["purity_interval"]
    ranked, hits, _ = data.mark([one for one in found if one.score >= 0.1], draw, {one.id for one in found})
    scores = np.array([one.score for one in ranked])
    error = np.abs(np.bincount((10 * scores).astype(int), hits - scores)).sum() / len(scores)
    beside = f"{truth['discoveries_beside_catalogued']}/{truth['missed_beside_catalogued']}"
    estimated = interval and f"{100 * interval[0]:.0f} to {100 * interval[1]:.0f}"
    return [seed, truth["recall"], truth["purity"], estimated, error, beside, int(record["wall"]), int(record["cpu"])]


def _first_rows(draw: Draw, count: int | None) -> Draw:
    """All gold, and only the first `count` other rows."""
    if count is None:
        return draw
    rows = data.read_csv(draw.catalog)
    kept = [row for row in rows if row["gold"] == "1"] + [row for row in rows if row["gold"] == "0"][:count]
    path = data.write_csv(draw.catalog.with_name(f"first-{count}.csv"), rows[0], map(dict.values, kept))
    return Draw(path, draw.truth)


@click.command()
@click.argument("tables", nargs=-1, type=click.Choice(TABLES))
@out_option
@click.option("--seed", "seeds", multiple=True, type=int, default=[0, 1, 2], help="A draw; may be repeated.")
@click.option("--peer-draws", default=3, help="Train the peers on only so many of the draws.")
@click.option("--table-size", default=64, help="Pixels along a side, for the paper's table.")
@click.option("--table-recipe", "table_recipes", multiple=True, default=["default"])
def main(tables: Sequence[str], **options: Any) -> None:
    """Print the tables, or all of them."""
    for table in tables or TABLES:
        getattr(Benchmark(**options), table)()


if __name__ == "__main__":
    main()

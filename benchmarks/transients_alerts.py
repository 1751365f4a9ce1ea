"""Real alerts against their surveys' own scores and fluxes: `python -m benchmarks.transients_alerts`."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy import stats

from benchmarks.harness import out_option, percent, print_table, real_data
from keras_selfish.backend import start_quietly
from keras_selfish.readers.transients.packets import packets
from keras_selfish.readers.transients.surveys import id_of
from keras_selfish.tasks.maps import measuring
from keras_selfish.tasks.maps.outputs import MapOutputs

_REAL = 0.5  # the survey's score from which an alert counts as real
_BRIGHT = 15  # S/N


def strengths(outputs: MapOutputs) -> dict[str, float]:
    """At each alert's own source. A catalogued one is judged by the primary that held out its copy."""
    data, search, held = outputs.data, outputs.ours, outputs.outcome.held_out
    found = dict.fromkeys(data.ids[search.rows].tolist(), 0.0)
    for one in search.found.candidates:
        if math.dist(one.position, data.labels.observations.anchor[one.row, :2]) <= 2:
            found[data.ids[one.row]] = max(found[data.ids[one.row]], one.strength)
    hits = search.trials.hits
    for example, strength in zip(search.trials.examples[hits], search.trials.strengths[hits], strict=True):
        found[data.ids[held.examples.rows[example]].split(" of ")[-1]] = strength
    return found


def compare(survey: str, outputs: MapOutputs, sources: dict[str, dict[str, Any]]) -> list[object]:
    data, seeing, ours = outputs.data, outputs.objects.seeing, strengths(outputs)
    seen, scores, fluxes = data.labels.observations, [], []
    for row in outputs.ours.rows.tolist():
        source = sources[data.ids[row]]
        if ("psfFlux" in source) != (survey == "Rubin"):
            continue
        score, place = float(seen.columns["alert_score"][row]), tuple(seen.anchor[row, :2])
        if survey == "Rubin":
            theirs = source["psfFlux"]
        else:
            theirs = 10 ** (0.4 * (seen.zero_point[row] - source["magpsf"])) * (
                1 if source["isdiffpos"] in "t1" else -1
            )
        if theirs > 0:
            scores.append((ours[data.ids[row]], score))
        # ZTF's flux of a bogus alert is that of its own subtraction's fault.
        if survey == "Rubin" or (score >= _REAL and np.isfinite(theirs)):
            flux = measuring.photometry(data, row, place, seeing, measuring.measure(data, row, place, seeing))
            fluxes.append((flux.value, flux.error, theirs / seen.noise[row]))
    (strength, score), (value, error, theirs) = np.transpose(scores), np.transpose(fluxes)
    real, pulls = score >= _REAL, np.abs(value - theirs) / error
    area = stats.mannwhitneyu(strength[real], strength[~real]).statistic / real.sum() / (~real).sum()
    return [
        *(survey, f"{real.sum()} and {(~real).sum()}", f"{area:.2f}", f"{stats.spearmanr(strength, score)[0]:.2f}"),
        *(
            len(pulls),
            f"{np.median(value / theirs):.2f}",
            percent(np.mean(pulls < 1), 0),
            percent(np.mean(pulls < 3), 0),
        ),
        np.sum(value * theirs < 0),
    ]


@click.command(help=__doc__)
@out_option
@click.option("--seed", default=0, show_default=True, help="The recipe was tuned on seed 300.")
def main(out: Path, seed: int) -> None:
    start_quietly()
    from keras_selfish.loop.closed import Loop
    from keras_selfish.loop.publish import publish
    from keras_selfish.runs.folder import open_run

    folder = real_data("alerts", out)
    every = (packet for path in sorted(folder.glob("*/*")) for packet in packets(path))
    sources = {id_of(packet): packet.get("candidate") or packet["diaSource"] for packet in every}
    with open_run(out / f"alerts-{seed}", data=str(folder), seed=seed) as run:
        loop = Loop(run)
        done = publish(loop, loop.run_all())
        rows = [compare(survey, done.outputs, sources) for survey in ("ZTF", "Rubin")]
    scores = ["Real and bogus", "ROC area", "Rank correlation"]
    print_table(["", *scores, "Fluxes", "Ours over theirs", "Within 1σ, %", "Within 3σ", "Wrong sign"], rows)
    accepted, lines = done.findings.metrics["completeness"], []
    for name, figures in {"Accepted": accepted, "Or scoring 0.5": accepted["probable"]}.items():
        bright = [one for one in figures["bins"] if one["snr"][0] >= _BRIGHT]
        lines.append(
            [name, *(sum(one[key] for one in bright) for key in ("found", "injected")), figures["snr_at_half"]]
        )
    print_table(["Injected sources", f"Found above S/N {_BRIGHT}", "Of", "S/N at half"], lines)


if __name__ == "__main__":
    main()

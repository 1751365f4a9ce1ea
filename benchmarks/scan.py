"""`scan` on simulated frames, and on real pairs with injected sources, beside a classical search."""

from pathlib import Path

import click
import numpy as np
from astropy.io import fits
from scipy import ndimage

from benchmarks import scan_frames as frames
from benchmarks.harness import command, out_option, percent, print_table, real_data, remembered
from benchmarks.scan_frames import matches
from benchmarks.transients_data import read_csv

NIGHTS = {
    "FWHM 3, a sharper and deeper template": frames.Night(3, 2.5, 8),
    "FWHM 2, a broader template, shifted by 1 px": frames.Night(2, 3, 8, 1),
    "FWHM 7, a noisier template, shifted by 1 px": frames.Night(7, 5, 0.5, 1),
}
_OTHERS = (1, 5, 20)
_DECAM_TRANSIENT = np.array([[130.0, 127.0]])


def scanned(
    folder: Path, science: np.ndarray, template: np.ndarray, *options: object
) -> tuple[np.ndarray, dict[str, float]]:
    """x, y, flux, its error and whether it is accepted, best first; and the cost."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / "science.fits", folder / "template.fits"]
    for path, pixels in zip(paths, (science, template), strict=True):
        fits.writeto(path, pixels, overwrite=True)
    cost = remembered(folder / "cost.json", lambda: command("scan", *paths, "--out", folder / "out", *options))
    rows = read_csv(folder / "out" / "discoveries.csv")
    return np.array([[float(row[name]) for name in ("x", "y", "flux", "flux_err", "accepted")] for row in rows]), cost


def at_purity(real: np.ndarray, total: int, purity: float) -> float:
    return np.cumsum(real)[np.cumsum(real) >= purity * np.arange(1, len(real) + 1)].max(initial=0) / total


def simulated(out: Path, run: Path | None) -> None:
    lines = []
    for seed, (name, night) in enumerate(NIGHTS.items()):
        science, template, truth = frames.simulated(night, seed)
        reach = max(2, night.fwhm / 2)
        rival = at_purity(matches(frames.classical(science, template, night.fwhm), truth, reach) >= 0, len(truth), 0.95)
        for judge, options in {"injections": (), **({"a run": ("--run", run)} if run else {})}.items():
            found, cost = scanned(out / f"scan {seed} by {judge}", science, template, *options)
            source = matches(found, truth, reach)
            real, accepted, bright = source >= 0, found[:, 4] > 0, (source >= 0) & (truth[source, 3] > 10)
            flux, error, true = found[bright, 2], found[bright, 3], truth[source[bright], 2]
            shares = [
                at_purity(real, len(truth), 0.95),
                rival,
                (real & accepted).sum() / len(truth),
                real[accepted].mean(),
            ]
            figures = [
                f"{np.median(flux / true):.3f}",
                f"{np.std((flux - true) / error):.2f}",
                f"{cost['cpu_seconds']:.0f}",
            ]
            lines.append([name, judge, *(percent(share, 0) for share in shares), *figures])
    header = [
        "Found at 95% purity",
        "The classical search",
        "Accepted: found",
        "pure",
        "Flux ratio",
        "Scatter over error",
    ]
    print_table(["A megapixel", "Judged by", *header, "CPU seconds"], lines)


def real(out: Path) -> None:
    jwst, forms = real_data("frames", out) / "jwst-nircam", real_data("fits-forms", out)
    pairs = {  # with the PSF to inject, the sources in one draw, and the draws
        "JWST": (jwst / "science.fits", jwst / "template.fits", frames.profile(2.3, telescope=True), 2.3, 100, 2),
        "DECam": (forms / "Stack-DEC-OBS04.fits", forms / "Stack-DEC-OBS18.fits", frames.profile(5.0), 5.0, 12, 6),
    }
    lines = []
    for name, (science_path, template_path, psf, fwhm, count, draws) in pairs.items():
        template, shares = frames.read(template_path), []
        for seed in range(draws):
            science, truth = frames.injected(frames.read(science_path), template, psf, count, seed)
            lists = (
                scanned(out / f"scan {name} {seed}", science, template)[0],
                frames.classical(science, template, fwhm),
            )
            hits = [matches(found, truth, max(2, fwhm / 2)) >= 0 for found in lists]
            shares.append([[its[np.cumsum(~its) <= others].sum() / len(truth) for its in hits] for others in _OTHERS])
        lines.append(
            [name, *(f"{percent(ours, 0)} against {percent(rival, 0)}" for ours, rival in np.mean(shares, axis=0))]
        )
        command("scan", science_path, template_path, "--out", out / f"scan {name}")
    print_table(["% of injected sources found", *(f"With {others} other detections" for others in _OTHERS)], lines)

    def listed(name: str) -> np.ndarray:
        rows = read_csv(out / f"scan {name}" / "discoveries.csv")
        return np.array([[float(row[key]) for key in ("x", "y", "snr", "accepted")] for row in rows])

    found = listed("DECam")
    rank = np.flatnonzero(matches(found, _DECAM_TRANSIENT, 3) >= 0)[0]
    state = "accepted" if found[rank, 3] else "not accepted"
    click.echo(f"The probable DECam transient ranks {rank + 1} of {len(found)}, at S/N {found[rank, 2]}: {state}.")
    # SFFT's map is by pixel, so it is summed over a source's width first.
    summed, found = ndimage.gaussian_filter(frames.read(jwst / "sfft-snr.fits"), 1.0), listed("JWST")
    summed /= 1.4826 * np.median(np.abs(summed))
    peaks = np.argwhere((summed == ndimage.maximum_filter(summed, 7)) & (summed > 6))[:, ::-1]
    theirs = ndimage.maximum_filter(summed, 3)[*np.rint(found[:, 1::-1].T).astype(int)]
    accepted, known = found[:, 3] > 0, matches(found, peaks, 3) >= 0
    click.echo(
        f"JWST: {accepted.sum()} of {len(found)} candidates are accepted. S/N of the first ten, ours and in SFFT's map:"
    )
    click.echo(", ".join(f"{ours:.1f} and {its:.1f}" for ours, its in zip(found[:10, 2], theirs[:10], strict=True)))
    click.echo(f"Of the {len(peaks)} peaks over 6σ there, {known.sum()} are listed, {known[accepted].sum()} accepted.")


def large(out: Path) -> None:
    science, template, _ = frames.simulated(frames.Night(3, 2.5, 8), 9, side=1024)
    _, cost = scanned(out / "scan 4k", np.tile(science, (4, 4)), np.tile(template, (4, 4)))
    click.echo(f"4,096 × 4,096 pixels: {cost['cpu_seconds']:.0f} CPU seconds and {cost['peak_gb']:.1f} GB.")


@click.command(help=__doc__)
@out_option
@click.argument("parts", nargs=-1, type=click.Choice(["simulated", "real", "large"]))
@click.option("--run", type=click.Path(path_type=Path), help="A transient run, to judge the simulated frames by too.")
def main(out: Path, parts: tuple[str, ...], run: Path | None) -> None:
    for name, part in {
        "simulated": lambda: simulated(out, run),
        "real": lambda: real(out),
        "large": lambda: large(out),
    }.items():
        if name in parts or not parts:
            part()


if __name__ == "__main__":
    main()

"""Write a report into a folder."""

from pathlib import Path

from keras_selfish import files
from keras_selfish.report.content import Report
from keras_selfish.report.page import gallery_of, render_page
from keras_selfish.report.plots import write_plots


def write_report(report: Report, folder: Path) -> list[Path]:
    """Write `report.html` and the figures under `plots/`, and return their paths, the page first."""
    page, gallery = folder / "report.html", gallery_of(report)
    files.write_text(page, render_page(report, gallery))
    return [page, *write_plots(gallery, report.support_steps, folder / "plots")]

"""The report as one HTML file that loads nothing else."""

import base64
import hashlib
import shlex
from importlib import resources

import jinja2

from keras_selfish.report import charts
from keras_selfish.report.comparison import compare
from keras_selfish.report.content import NoiseMatrix, PurityCurve, Report
from keras_selfish.report.packing import Gallery, build_gallery

MAX_BYTES = 19_000_000
_GALLERY_MARKUP_BYTES = 50_000
_LONGEST_TEXT = 1000
_MOST_ITEMS = 100  # in any list of the summary
_MOST_CHARTS = 6
_SCRIPTS = ("views.js", "curves.js", "verdicts.js", "choices.js", "lookup.js", "entry.js", "gallery.js")


def render_page(report: Report) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["formatted"] = charts.formatted
    environment.tests["known"] = charts.is_known
    script = "\n".join(map(_asset, _SCRIPTS))
    diagnostic = report.diagnostic
    context = {
        "report": report,
        "comparison": compare(report.baselines[:_MOST_CHARTS], report.measure),
        "next_commands": _next_commands(report),
        "most": _MOST_ITEMS,
        "progress": [chart for part in report.progress[:_MOST_CHARTS] if (chart := charts.progress_chart(part))],
        "curve": charts.purity_chart(diagnostic) if isinstance(diagnostic, PurityCurve) else None,
        "matrix": charts.matrix_view(diagnostic, report.classes) if isinstance(diagnostic, NoiseMatrix) else None,
        "style": _asset("page.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    template = environment.get_template("page.html")
    summary = template.render(context, gallery=Gallery(report.kind, "", []))
    room = MAX_BYTES - len(summary.encode()) - len(script.encode()) - _GALLERY_MARKUP_BYTES
    return template.render(context, gallery=build_gallery(report, room))


def _next_commands(report: Report) -> list[str]:
    steps = ("review verdicts.csv", "relabel") if report.run else ()
    return [f"keras-selfish {step} --run {shlex.quote(report.run)}" for step in steps]


def _asset(name: str) -> str:
    return resources.files("keras_selfish.report").joinpath(name).read_text(encoding="utf-8")


def _printable(value: object) -> object:
    """Bound the length of text, and mend what UTF-8 cannot hold, such as the bytes of a badly encoded file name."""
    if not isinstance(value, str) or hasattr(value, "__html__"):
        return value
    text = value if len(value) <= _LONGEST_TEXT else value[:_LONGEST_TEXT] + "…"
    return text.encode(errors="replace").decode()

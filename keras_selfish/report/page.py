"""The report as one HTML file that loads nothing else, or as the live page that asks its server for entries."""

import base64
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2
from markupsafe import Markup, escape

from keras_selfish import console
from keras_selfish.report import charts, packing
from keras_selfish.report.cards.maps import MapGallery
from keras_selfish.report.comparison import compare
from keras_selfish.report.content import NoiseMatrix, PurityCurve, Report
from keras_selfish.report.gallery import Fields, Gallery
from keras_selfish.report.packing import Packed

MAX_BYTES = 19_000_000
_GALLERY_MARKUP_BYTES = 50_000
_LONGEST_TEXT = 1000
_MOST_ITEMS = 100  # in any list of the summary
_MOST_CHARTS = 6
_SHARED_CARDS = {"objects": "maps points", "sources": "maps points", "masks": "maps"}  # any other builds on `rows`
_COMMAND = re.compile(r"(?<![\w'`])`([^`\n]+)`(?![\w`])")


@dataclass(frozen=True)
class Live:
    """What only a served page has."""

    setup: Fields
    update: str  # the words on the button that makes a new result
    exports: Sequence[str]  # formats, with an empty one for the data's own
    news: Sequence[str] = ()  # how this result differs from the last


def gallery_of(report: Report) -> Gallery:
    if report.gallery is not None:
        return report.gallery
    return MapGallery("objects" if any(one.record for one in report.entries) else report.kind, report.entries)


def render_page(report: Report, gallery: Gallery, live: Live | None = None) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"formatted": charts.formatted, "stated": charts.stated, "prose": _prose}
    environment.tests["known"] = charts.is_known
    script, diagnostic = _script(gallery.kind, live is not None), report.diagnostic
    context = {
        "report": report,
        "live": live,
        "comparison": compare(report.baselines[:_MOST_CHARTS], report.measure),
        "next_commands": _next_commands(report, gallery),
        "most": _MOST_ITEMS,
        "progress": [chart for part in report.progress[:_MOST_CHARTS] if (chart := charts.progress_chart(part))],
        "curve": charts.purity_chart(diagnostic) if isinstance(diagnostic, PurityCurve) else None,
        "matrix": charts.matrix_view(diagnostic) if isinstance(diagnostic, NoiseMatrix) else None,
        "style": _asset("page.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    template = environment.get_template("page.html")
    if live:
        return template.render(context, packed=Packed([packing.to_json(packing.setup(report, gallery) | live.setup)]))
    summary = template.render(context, packed=Packed())
    room = MAX_BYTES - len(summary.encode()) - len(script.encode()) - _GALLERY_MARKUP_BYTES
    return template.render(context, packed=packing.pack(report, gallery, room))


def _script(kind: str, is_live: bool) -> str:
    """One module, in which each file may use what those before it define."""
    cards = [f"cards/{name}" for name in (*_SHARED_CARDS.get(kind, "rows").split(), kind)]
    before = ["elements", "entries", "curves", "verdicts"]
    after = ["live" if is_live else "offline", "list", "entry", "judging", "filters", *["jobs"] * is_live, "start"]
    names = [*(f"scripts/{name}" for name in before), *cards, *(f"scripts/{name}" for name in after)]
    return "\n".join(_asset(f"{name}.js") for name in names)


def _next_commands(report: Report, gallery: Gallery) -> list[str]:
    steps = ["review verdicts.csv", *["relabel"] * gallery.trains] if report.run else []
    return [console.command(step, Path(report.run)) for step in steps]


def _asset(name: str) -> str:
    return resources.files("keras_selfish.report").joinpath(name).read_text(encoding="utf-8")


def _prose(sentence: str) -> Markup:
    """A sentence for the terminal, with its `commands` set as code."""
    parts = _COMMAND.split(str(_printable(sentence)))
    return Markup().join(Markup("<code>%s</code>") % part if at % 2 else escape(part) for at, part in enumerate(parts))


def _printable(value: object) -> object:
    """Bound the length of text, and mend what UTF-8 cannot hold, such as the bytes of a badly encoded file name."""
    if not isinstance(value, str) or hasattr(value, "__html__"):
        return value
    text = value if len(value) <= _LONGEST_TEXT else value[:_LONGEST_TEXT] + "…"
    return text.encode(errors="replace").decode()

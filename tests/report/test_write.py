import dataclasses
import json
import re

import matplotlib
import numpy as np
import pytest
from PIL import Image
from report.samples import class_data, class_report, mask_entry, source_entry, with_cells

from keras_selfish.report import charts, pictures, plots
from keras_selfish.report import page as pages
from keras_selfish.report.comparison import compare
from keras_selfish.report.content import Figure, NoiseMatrix, Progress, PurityCurve, Report, entry_limit
from keras_selfish.report.write import write_report


def render_page(report):
    return pages.render_page(report, pages.gallery_of(report))


def drawn(report):
    gallery = pages.gallery_of(report)
    return json.loads(json.dumps(list(gallery.drawn(gallery.chosen, evolved=True))))


def test_each_kind_gets_its_plots(tmp_path):
    digits = dataclasses.replace(class_data([0, -1]), x=np.random.default_rng(0).random((2, 8, 8, 1)))
    masks = [mask_entry("a", inputs=5, outputs=2, frames=1)]
    for report, names in [
        (class_report(digits, [1, 1]), ["histories.png"]),
        (Report("key", [], entries=[source_entry("a", (3, 4))]), ["labels.png", "cube.png"]),
        (Report("key", [], entries=[source_entry("a", (3, 4), frames=0)]), ["labels.png"]),
        (Report("key", [], kind="masks", entries=masks), ["labels.png", "cube.png"]),
        (Report("key", []), []),
    ]:
        page, *figures = write_report(report, tmp_path)
        assert page == tmp_path / "report.html"
        assert figures == [tmp_path / "plots" / name for name in names]
        assert all(np.asarray(Image.open(path).convert("L")).std() > 10 for path in figures)
    assert "nothing to review" in page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error")
def test_plots_take_any_text_under_any_style(tmp_path):
    text = "$\\oops{$ 星\n\0\udcff"
    report = class_report(class_data([0], [text, "_hidden", "c"], [text]), [1])
    with matplotlib.rc_context({"text.usetex": True}):
        assert len(write_report(report, tmp_path)) == 2
    legend = report.gallery.plots(0)["histories.png"].axes[0].get_legend()
    assert legend.get_texts()[0].get_text() == "_hidden (new)"


def test_the_unrolled_cube_has_a_row_for_each_phase():
    figure = plots.cube_figure(source_entry("a", (3, 4), frames=6), support_steps=2)
    assert [axes.get_title() for axes in figure.axes] == [f"Frame {step}" for step in range(6)]
    assert [axes.texts[0].get_text() for axes in figure.axes[::3]] == ["Support", "Selfish"]


@pytest.mark.parametrize("position", [(3, 20), (150, 60), (199, 0)])
def test_the_ring_in_a_plot_is_on_the_source(position):
    _, science, template, *_ = plots.labels_figure([source_entry("a", position, size=(100, 200))]).axes
    column, row = map(int, science.lines[0].get_xydata()[0])
    assert science.images[0].get_array()[row, column] == 255
    assert template.images[0].get_array()[row, column] < 150


@pytest.mark.parametrize("shape", [(9, 7), (9, 7, 2), (9, 7, 4), (500, 2, 3)])
def test_any_input_of_a_users_model_becomes_a_small_picture(shape):
    picture = pictures.input_picture(np.random.default_rng(0).normal(size=shape))
    assert max(Image.fromarray(picture).size) <= 96


def test_a_small_object_stays_visible_in_a_large_mask():
    entry = mask_entry("a", size=(500, 300))
    corrected = np.zeros((500, 300))
    corrected[123, 45] = 255
    views = pictures.map_pictures(dataclasses.replace(entry, given=0 * corrected, corrected=corrected), 2).views
    assert views["Given label"].max() < 10 and views["Corrected label"].max() > 250


def test_the_summary_comes_in_order_with_its_figures():
    page = render_page(
        Report(
            "key",
            ["Changed 3 labels."],
            trust=[Figure("Clean", 0.9996, (0.95, 1.0)), Figure("Purity", float("nan"), note="No blank gold")],
            baselines=[Figure("Gold only", 1234, unit="count")],
            progress=[Progress({"Ours": [0.5, None, 0.75]}, kept=3), Progress({"Nothing": [None]}, kept=0)],
            diagnostic=PurityCurve(np.array([0, 0.8]), np.array([1, 0.9]), (0.8, 0.9)),
        )
    )
    wanted = ["Changed 3", "99.96%", "95.0% to 100.0%", "unknown", "No blank gold", "1,234", ">kept<", "75.0%"]
    places = [page.index(text, page.index("<body>")) for text in [*wanted, "80% recall at 90% purity", "<h2>Review"]]
    assert places == sorted(places)


def test_progress_has_gaps_and_marks_the_kept_super_epoch():
    chart = charts.progress_chart(Progress({"Found": [0, None, 50, 100]}, kept=3, unit="count"))
    assert chart.lines == {"Found": [[(0.125, 0)], [(0.625, 0.5), (0.875, 1)]]}
    assert chart.mark == (0.625, "kept")


@pytest.mark.parametrize("value", [0, 0.5, 1])
@pytest.mark.parametrize("unit", ["share", "count", "number"])
def test_one_point_is_no_chart_and_a_flat_line_is_inside_one(value, unit):
    assert charts.progress_chart(Progress({"Ours": [value]}, 1, unit)) is None
    [[(_, y), _]] = charts.progress_chart(Progress({"Ours": [value] * 2}, 1, unit)).lines["Ours"]
    assert 0 <= y <= 1


@pytest.mark.parametrize("count", [2, 700])
def test_the_matrix_is_of_our_changes_and_names_the_largest_and_the_class_sizes(count):
    counts = 10 * np.eye(count)
    counts[1, :2] = 3, 7
    page = render_page(Report("key", [], diagnostic=NoiseMatrix(counts), classes=[f"c{i}" for i in range(count)]))
    assert re.findall(r"<tr><td>(c\d+)</td><td>(c\d+)</td><td><button.*?>(\d+)<", page) == [("c0", "c1", "3")]
    assert re.search(r"<tr><td>(c\d+)</td><td>(\d+)</td><td>(\d+)</td>", page).groups() == ("c0", "13", "10")
    assert "Our changes" in page and "true class" not in page and len(page) < 200_000


def test_a_share_from_one_gold_row_is_unknown_and_beats_nothing():
    ours = Figure("Labels right", 1.0, (0.147, 1.0))
    page = render_page(Report("key", [], trust=[ours], baselines=[ours, Figure("Other", 0.0, (0.0, 0.1))]))
    assert re.findall("<strong>(.*?)</strong>", page) == ["unknown", "unknown", "0.0%"]
    assert "14.7% to 100.0%" in page and "It beats" not in page


def test_a_number_is_written_out():
    assert [charts.formatted(value, "number") for value in (2317.2, 0.01234)] == ["2,317", "0.0123"]


def test_commands_are_set_as_code():
    page = render_page(Report("key", ["Run `keras-selfish check` now."], warnings=["The id 'a`b`c' is odd."]))
    assert "Run <code>keras-selfish check</code> now." in page and "a`b`c" in page


def test_pictures_that_do_not_compress_still_fit_and_the_page_says_what_it_lacks(monkeypatch):
    monkeypatch.setattr(pages, "MAX_BYTES", 2_000_000)
    entry = source_entry("a", (40, 40), size=(80, 80), frames=61)
    entry = dataclasses.replace(entry, cube=np.random.default_rng(0).random(entry.cube.shape))
    page = render_page(Report("key", [], candidates=50_000, entries=[entry] * 40))
    assert 1e6 < len(page.encode()) < 2e6
    assert re.search(r"holds (\d+) of 50,000", page)[1] == str(page.count('"cube":'))


def test_endless_text_still_fits():
    text = "<" * 1_000_000
    data = with_cells(class_data([0] * 40, ids=[f"{row}" * 2000 for row in range(40)]), text=[text] * 40)
    long = {"headline": [text] * 500, "trust": [Figure(text, 1, note=text)] * 500, "warnings": [text] * 500}
    page = render_page(dataclasses.replace(class_report(data, [1] * 40), **long))
    assert len(page.encode()) < 20e6 and "And 400 more" in page


def test_a_history_keeps_its_ends_and_the_classes_that_matter():
    report = class_report(class_data([250], list(map(str, range(300)))), [7], frames=200)
    history = report.gallery.card.histories(np.array([0]))[0]
    history[100, 33], history[0, 5] = 0.4, np.nan
    card = dataclasses.replace(report.gallery.card, histories=lambda _: {0: history})
    [shown] = drawn(dataclasses.replace(report, gallery=dataclasses.replace(report.gallery, card=card)))
    assert [line["label"] for line in shown["history"]][:3] == [7, 250, 33]
    assert (shown["steps"][0], shown["steps"][-1], len(shown["steps"])) == (0, 199, 32)


def test_the_entries_of_one_cutout_show_one_subtraction():
    one = source_entry("a", (6, 6))
    star = 40 * np.roll(one.corrected, (10, 18), (0, 1))
    one = dataclasses.replace(one, x=one.x + star[..., None] * [1.3, 1])
    first, second = drawn(Report("key", [], entries=[one, dataclasses.replace(one, position=(24, 16))]))
    assert first["views"][0] == second["views"][0]


def test_large_rows_get_fewer_entries():
    assert entry_limit((28, 28, 1), (11, 10)) == 1000
    assert entry_limit((64, 64, 2), (61, 64, 64)) == 300
    assert entry_limit((256, 256, 2), (61, 256, 256)) == 32


def test_nearly_equal_shares_get_short_axis_labels():
    chart = charts.progress_chart(Progress({"Ours": [0.97821] * 2, "Baseline": [0.97806]}, 1))
    assert max(len(text) for _, text in chart.y_ticks) <= len("97.5%")


def test_the_comparison_is_no_stronger_than_the_intervals():
    others = [Figure("Low", 0.5, (0.4, 0.6)), Figure("Near", 0.78, (0.7, 0.85)), Figure("High", 0.95, (0.9, 0.99))]
    others += [Figure("Paired", 0.78, (0.7, 0.85), lead=(0.01, 0.03)), Figure("Unknown", None)]
    assert compare([Figure("Ours", 0.8, (0.75, 0.85)), *others], "of the labels right") == [
        "This result gets 80.0% (likely 75.0% to 85.0%) of the labels right.",
        "It is worse than high (95.0%, likely 90.0% to 99.0%).",
        "It beats low (50.0%, likely 40.0% to 60.0%) and paired (78.0%, likely 70.0% to 85.0%; "
        "ahead by 1.0 to 3.0 points on the same rows).",
        "The checked rows are too few to tell it from near (78.0%, likely 70.0% to 85.0%).",
    ]


def test_features_are_never_drawn():
    [shown] = drawn(class_report(class_data([0]), [1]))
    assert shown["look"] == {}

"""The page as a person uses it, in headless Chromium: as a file, and where `live` differs, also as it is served."""

import csv
import dataclasses
import io
import shlex

import numpy as np
import pytest
from PIL import Image
from report.browsing import choose, expect, find, open_id, press, save, saved
from report.samples import (
    HEIGHT,
    WIDTH,
    class_data,
    class_report,
    mask_data,
    mask_entry,
    source_data,
    source_entry,
    with_cells,
)
from report.serving import MemoryFolder, serving

from keras_selfish.labels.review import Verdict, merge, read_verdicts
from keras_selfish.report import packing
from keras_selfish.report.content import Figure, Point, Progress, Report
from keras_selfish.report.page import gallery_of, render_page
from keras_selfish.report.rows import random_queue
from keras_selfish.report.votes import Annotator, Votes, with_votes

PET_DATA = with_cells(
    class_data([0, 0, 1, -1, 1], ["cat", "dog", "fox", "ferret"]), text=["Woof", "Yip", "Purr", "Yip yip", "Bark"]
)
PETS = class_report(PET_DATA, [1, 2, 0, 2, 1], [0.99, 0.9, 0.8, 0.4, 0.7])


@pytest.fixture
def visit(open_page, tmp_path):
    def visit(report, *more, **options):
        (tmp_path / "report.html").write_text(render_page(report, gallery_of(report)), encoding="utf-8")
        return open_page(tmp_path / "report.html", *more, **options)

    return visit


@pytest.fixture(params=["offline", "live"])
def either(request, visit, open_page, servers, tmp_path):
    """Opens a report, and gives its page and a function for the verdicts that the run would then hold."""

    def offline(report, data):
        page = visit(report)
        return page, lambda: set(merge(report.verdicts, read_verdicts(save(page, tmp_path), data)))

    def live(report, data):
        folder = MemoryFolder(tmp_path, report, data)
        page = open_page(servers.enter_context(serving(folder)))
        return page, lambda: saved(page) or set(folder.verdicts)

    return {"offline": offline, "live": live}[request.param]


def brightness(picture, x, y, size=(HEIGHT, WIDTH)):
    """On the screen, at a pixel of a cutout that is wider than high, drawn with y upwards in a square."""
    shot = np.asarray(Image.open(io.BytesIO(picture.screenshot())).convert("L"))
    scale = shot.shape[1] / size[1]
    return shot[int(shot.shape[0] / 2 + (size[0] / 2 - y - 0.5) * scale), int((x + 0.5) * scale)]


def test_keyboard_verdicts_outlive_a_reload(either):
    page, held = either(PETS, PET_DATA)
    press(page, "a r c f Enter")
    expect(page.locator("#said")).to_contain_text("2 classes match")
    press(page, "e Enter")
    held()
    page.reload()
    expect(page.locator("#tally")).to_have_text("3 of 5 judged")
    assert open_id(page) == "r3"
    press(page, "r")
    assert held() == {
        Verdict("r0", "accept", "dog"),
        Verdict("r1", "reject", "cat"),
        Verdict("r2", "correct", "ferret"),
        Verdict("r3", "reject", ruled_out="fox"),
    }


def test_accept_agrees_with_the_run_on_a_kept_row_too(visit, tmp_path):
    page = visit(PETS)
    find(page, "r4")
    for keys, verdict in [("a", Verdict("r4", "accept", "dog")), ("k r", Verdict("r4", "correct", "fox"))]:
        press(page, keys)
        assert read_verdicts(save(page, tmp_path), PET_DATA) == [verdict]


def test_undo_withdraw_cancel_and_keys_that_must_not_judge(either):
    page, held = either(PETS, PET_DATA)
    press(page, "a a a u k x ArrowRight c d Escape Control+a")
    for _ in range(3):
        page.keyboard.down("r")
    page.keyboard.up("r")
    assert held() == {Verdict("r0", "accept", "dog"), Verdict("r2", "reject", "dog")}


def test_a_checked_row_keeps_its_later_label_and_its_place_in_the_sample(either):
    page, held = either(PETS, PET_DATA)
    order = [f"r{row}" for row in random_queue(PET_DATA, 0)]
    choose(page, "Random sample")
    assert open_id(page) == order[0]
    expect(page.locator(".chances, #evolution:visible, #bulk:visible")).to_have_count(0)
    press(page, "3 4")
    expect(page.locator("#measured")).to_contain_text("Given labels right: 0 of 2 (likely 0% to 66%).")
    choose(page, "Changes and suspects")
    find(page, order[0])
    press(page, "4")
    assert held() == {Verdict(name, "gold", "ferret") for name in order[:2]}


def test_keys_after_a_queue_or_a_filter_judge_and_undo_goes_back_there(either):
    page, held = either(PETS, PET_DATA)
    choose(page, "Rows that teach most")
    press(page, "ArrowRight")
    assert open_id(page) == "r4"
    press(page, "a")
    choose(page, "Changes and suspects")
    page.locator("[name=given]").select_option(label="cat")
    page.locator("[name=given]").focus()
    press(page, "ArrowRight")
    page.locator("[name=given]").focus()
    press(page, "a")
    expect(page.locator("#tally")).to_have_text("1 of 2 judged")
    assert held() == {Verdict("r4", "accept", "dog"), Verdict("r1", "accept", "fox")}
    choose(page, "Random sample")
    press(page, "u u")
    expect(page.get_by_role("radio", name="Rows that teach most")).to_be_checked()
    assert open_id(page) == "r4"
    press(page, "j")
    assert open_id(page) == "r2"


def test_a_verdict_that_was_downloaded_or_reviewed_is_withdrawn_in_the_next_table(visit, tmp_path):
    page = visit(dataclasses.replace(PETS, verdicts=[Verdict("r1", "accept", "fox")]))
    press(page, "a r")
    save(page, tmp_path)
    press(page, "k a k k x")
    expect(page.locator("#said")).to_contain_text("withdrawn")
    wanted = {Verdict("r0", "withdraw"), Verdict("r1", "accept", "fox")}
    assert set(read_verdicts(save(page, tmp_path), PET_DATA)) == wanted
    later = visit(dataclasses.replace(PETS, verdicts=[Verdict("r1", "accept", "fox")], round=3))
    expect(later.locator("#save")).to_be_disabled()


def test_verdicts_that_a_released_page_left_in_the_browser_are_kept(visit, tmp_path):
    stored = '[{"id": "r1", "action": "gold", "label": "dog", "check": true, "round": 1}]'
    page = visit(PETS, f"localStorage.setItem('keras-selfish:verdicts:pets', '{stored}')")
    assert read_verdicts(save(page, tmp_path), PET_DATA) == [Verdict("r1", "gold", "dog")]


def test_tabs_share_verdicts_and_other_results_do_not(visit):
    one, two = visit(PETS), visit(PETS)
    press(one, "a")
    expect(two.locator("#tally")).to_have_text("1 of 5 judged")
    press(two, "j r")
    expect(one.locator("#tally")).to_have_text("2 of 5 judged")
    expect(visit(dataclasses.replace(PETS, key="other")).locator("#tally")).to_have_text("0 of 5 judged")


def test_without_storage_the_page_says_so_and_still_saves(visit, tmp_path):
    page = visit(PETS, "Storage.prototype.setItem = () => { throw new DOMException('full', 'QuotaExceededError'); }")
    press(page, "a a")
    expect(page.locator("#no-storage")).to_be_visible()
    assert len(read_verdicts(save(page, tmp_path), PET_DATA)) == 2


def test_filters_search_order_and_the_matrix(either):
    page, _ = either(PETS, PET_DATA)

    def shows(*ids):
        expect(page.locator("#tiles button[title]")).to_have_count(len(ids))
        assert [tile.get_attribute("title") for tile in page.locator("#tiles button").all()] == list(ids)

    for name, choice, wanted in [
        ("given", "cat", "r0 r1"),
        ("given", "no label", "r3"),
        ("label", "dog", "r0 r4"),
        ("group", "kept the given label", "r4"),
        ("sort", "least sure first", "r3 r4 r2 r1 r0"),
    ]:
        page.select_option(f"[name={name}]", label=choice)
        shows(*wanted.split())
        page.select_option(f"[name={name}]", index=0)
    page.get_by_label("Find an id").fill("YIP")
    shows("r1", "r3")
    page.get_by_label("Confidence").fill("90")
    shows("r1")
    page.get_by_label("Find an id").fill("r3")
    shows("r3")
    page.locator(".matrix tr", has=page.get_by_role("rowheader", name="fox")).get_by_role("button").click()
    shows("r1")
    press(page, "a")
    choose(page, "All rows")
    page.get_by_label("Your verdict").select_option("none")
    shows("r0", "r2", "r3", "r4")


def test_a_whole_list_is_judged_and_undone_at_once_and_spares_earlier_verdicts(either):
    data = class_data([0] * 70)
    page, held = either(class_report(data, [1] * 65 + [0] * 5), data)
    page.get_by_role("button", name="Later").click()
    expect(page.locator("#shown")).to_have_text("31–60 of 70")
    press(page, "k 3")
    page.get_by_role("button", name="Reject all 70").click()
    expect(page.locator("#said")).to_contain_text("Rejected 64 entries. 6 others")
    rejected = {Verdict(f"r{row}", "reject", "cat") for row in range(65) if row != 29}
    assert held() == {Verdict("r29", "correct", "fox"), *rejected}
    press(page, "u")
    assert held() == {Verdict("r29", "correct", "fox")}
    expect(page.locator("#tiles [aria-current=true]")).to_be_in_viewport(ratio=1)


def test_the_evolution_is_in_sight_with_the_buttons_and_has_a_slider(either):
    data = with_cells(PET_DATA, **{f"column {number}": ["some long cell"] * 5 for number in range(45)})
    page, _ = either(dataclasses.replace(class_report(data, [1, 2, 0, 2, 1]), support_steps=2), data)
    expect(page.locator("#frames .legend")).to_contain_text("dog: 100.0%")
    for part in ("#evolution", "#controls", "#queues"):
        expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
    expect(page.locator("#views")).to_contain_text("And 5 more columns")
    press(page, ". . ,")
    expect(page.locator("#step")).to_have_text("Frame 1 of 4, training on checked rows")
    page.get_by_role("slider").press("End")
    press(page, ". ArrowLeft")
    expect(page.locator("#step")).to_have_text("Frame 3 of 4, training on this row alone")
    expect(page.locator("#frames .legend")).to_contain_text("dog: 25.0%")


def test_an_arrow_points_from_the_given_class_also_between_right_to_left_names(visit):
    page = visit(class_report(class_data([0, 1], ["חתול", "כלב"]), [1, 1]))
    given, now = (name.bounding_box()["x"] for name in page.locator(".tile").first.locator("bdi").all())
    assert given < now


def test_votes_are_on_the_card_and_have_a_queue_and_a_table(visit):
    votes = Votes(lambda row: [("Ann", "cat"), ("Bo", "dog"), ("Cy", "dog")][: row + 1], np.array([2, 0]))
    careless = Annotator("Bo", 4, [Figure("Accuracy", 0.3, (0.1, 0.5))], ["careless"], [("cat", "dog", 0.75)])
    page = visit(with_votes(PETS, votes, [careless]))
    choose(page, "another vote")
    expect(page.locator(".votes li")).to_have_text(["dog × 2: Bo, Cy", "cat: Ann"])
    expect(page.locator("#annotators td")).to_contain_text(["4", "30.0%", "careless", "cat → dog (75%)"])


def test_a_source_is_drawn_at_its_ring_blinks_and_fades_through_the_cube(visit):
    page = visit(Report("sky", [], entries=[source_entry("r0", (25, 6), catalogued=[(8, 12)])]))
    science, cube = page.get_by_role("img", name="Science"), page.get_by_role("img", name="Evolution")
    assert brightness(science, 25, 6) > 240 > 150 > brightness(page.get_by_role("img", name="Template"), 25, 6)
    ring, square = science.locator("circle"), science.locator("rect")
    assert [ring.get_attribute(name) for name in ("cx", "cy")] == ["25.5", "17.5"]
    assert [square.get_attribute(name) for name in ("x", "y", "width")] == ["3.5", "6.5", "10"]
    assert brightness(page.get_by_role("img", name="Difference"), 25, 6) > 240
    press(page, "m b")
    expect(ring).to_be_hidden()
    seen = []
    for frame in "024":
        page.get_by_role("slider").fill(frame)
        seen.append(brightness(cube, 25, 6))
    assert seen[0] > 220 > seen[1] > 50 > seen[2]
    page.evaluate("document.getAnimations().forEach((one) => (one.pause(), one.currentTime = 600))")
    assert brightness(science, 25, 6) < 150


def test_sources_are_accepted_moved_confirmed_removed_and_withdrawn(either):
    entries = [
        source_entry("r0", (5, 6), family="a"),
        source_entry("r1", (30, 6.5)),
        source_entry("r0", (20, 6), family="a"),
    ]
    entries += [source_entry("r2", (10, 10)), *(source_entry(name, (7, 7), doubtful=True) for name in ("r3", "r4"))]
    entries.append(source_entry("r0", (12, 20), role="judged"))
    earlier = [Verdict("r0", "correct", position=(28, 20), moved_from=(12, 20))]
    page, held = either(Report("sky", [], entries=entries, verdicts=earlier), source_data(5, [(3, 7, 7), (4, 7, 7)]))
    expect(page.locator("#kin-title")).to_contain_text("2 entries are of one cutout")
    science = page.get_by_role("img", name="Science")
    science.click()  # places nothing, outside a correction
    press(page, "a r c ArrowRight ArrowRight ArrowRight ArrowUp Shift+ArrowUp Enter c")
    side = science.bounding_box()["width"]
    science.click(position={"x": side / 4, "y": side / 4})
    press(page, "Enter a r x")
    assert sorted(held(), key=lambda one: (one.id, one.position)) == [
        Verdict("r0", "accept", position=(5, 6)),
        Verdict("r0", "reject", position=(20, 6)),
        Verdict("r1", "correct", position=(31, 7.75), moved_from=(30, 6.5)),
        Verdict("r2", "correct", position=pytest.approx((7.5, 19.5), abs=0.3), moved_from=(10, 10)),
        Verdict("r3", "confirm", position=(7, 7)),
        Verdict("r4", "remove", position=(7, 7)),
    ]


def test_a_click_in_a_cropped_cutout_is_in_the_cutouts_pixels(visit):
    page = visit(Report("sky", [], entries=[source_entry("r0", (150, 60), size=(100, 200))]))
    expect(page.locator("#details")).to_contain_text("cropped to 64 px")
    press(page, "c")
    page.get_by_role("img", name="Science").click()
    x, y = map(float, page.locator("#moved").inner_text().strip("()").split(","))
    assert (x, y) == pytest.approx((149.5, 59.5), abs=0.5)


def test_masks_are_accepted_or_rejected_and_one_that_has_changed_is_judged_again(visit, tmp_path):
    report = Report("masks", [], kind="masks", entries=[mask_entry("r0"), mask_entry("r1")])
    page, data = visit(report), mask_data(np.zeros((2, 2, 2, 1)))
    press(page, "c a r")
    assert read_verdicts(save(page, tmp_path), data) == [Verdict("r0", "accept"), Verdict("r1", "reject")]
    changed = dataclasses.replace(report.entries[0], corrected=report.entries[0].corrected / 2)
    page = visit(dataclasses.replace(report, entries=[changed]))
    expect(page.locator("#entry-facts")).to_contain_text("Judge it again")
    assert read_verdicts(save(page, tmp_path), data) == [Verdict("r1", "reject")]


def test_text_stays_text_in_the_page_and_in_the_verdicts(either, tmp_path):
    markup = '</script><b id="bold">"hi"</b><!-- {{ 1 }} &amp; `<b>`'
    texts = [markup, "=1+1", "@SUM(A1)", "-5", "__proto__", " a,b;\n星 ", "'=1"]
    data = with_cells(class_data([6, 0, 0, 0, 0, 0, 0], texts, texts), **{markup: texts, "other": texts})
    report = dataclasses.replace(
        class_report(data, range(7), flags={markup: np.arange(7)}),
        key=markup,
        headline=[markup, markup],
        trust=[Figure(markup, 0.5, note=markup)],
        baselines=[Figure(markup, 0.5, note=markup)],
        warnings=[markup],
        progress=[Progress({markup: [0.5, 0.6]}, 1)],
        about={markup: markup},
        run=markup,
    )
    annotator = Annotator(markup, 1, [Figure(markup, 0.5)], [markup], [(markup, markup, 1)])
    page, held = either(with_votes(report, Votes(lambda _: [(markup, markup)], []), [annotator]), data)
    expect(page.locator("h1")).to_have_text(markup.replace("`", ""))
    expect(page.locator("#entry-id")).to_have_text(f"#1 · {markup}")
    press(page, "a " * len(texts))
    assert page.locator("b").count() == 0
    assert held() == {Verdict(text, "accept", text) for text in texts}
    if (tmp_path / "verdicts.csv").exists():
        with (tmp_path / "verdicts.csv").open(encoding="utf-8-sig", newline="") as file:
            assert [row["id"] for row in csv.DictReader(file)][1:4] == ["'=1+1", "'@SUM(A1)", "-5"]


def test_a_typed_class_cannot_be_lost_to_accept(visit, tmp_path):
    page = visit(PETS)
    press(page, "c f o")
    expect(page.locator("#accept")).to_be_hidden()
    page.locator("#entry-facts").click()
    press(page, "a j")
    page.get_by_role("button", name="Done").click()
    assert read_verdicts(save(page, tmp_path), PET_DATA) == [Verdict("r0", "correct", "fox")]


def test_nothing_unseen_is_judged(visit, tmp_path):
    page = visit(dataclasses.replace(PETS, warnings=["A long summary."] * 60), at="")
    press(page, "r")
    expect(page.locator("#accept")).to_be_in_viewport()
    page.locator("#accept").dblclick()
    expect(page.locator("#tally")).to_have_text("1 of 5 judged")
    press(page, "j j j a r 1 x")
    expect(page.locator("#end")).to_have_text("End of the list. 3 of its entries have no verdict.")
    verdicts = read_verdicts(save(page, tmp_path), PET_DATA)
    assert verdicts == [Verdict("r0", "accept", "dog"), Verdict("r4", "accept", "dog")]


def test_verdicts_outlive_a_new_result_that_moves_or_lacks_their_entries(visit, tmp_path):
    press(visit(Report("sky", [], entries=[source_entry("r0", (5, 6)), source_entry("r1", (9, 9))])), "a r")
    page = visit(Report("sky", [], entries=[source_entry("r2", (5, 6)), source_entry("r0", (5.4, 6))]))
    expect(page.locator("#tiles li")).to_contain_text(["0.900", "accepted", "rejected"])
    verdicts = read_verdicts(save(page, tmp_path), source_data(3))
    assert verdicts == [Verdict("r0", "accept", position=(5, 6)), Verdict("r1", "reject", position=(9, 9))]


def test_a_scans_verdict_follows_its_place_on_the_sky_and_its_curve_has_limits(visit, tmp_path):
    def scan(name, ra):
        curve = [Point(1, 2, 3, "g", limit_mag=21, detected=False), Point(2, 50, 3, "g", 20), Point(3, 90, 3, "g", 19)]
        entry = source_entry(name, (15, 15), frames=0, record={"ra": ra, "dec": 60, "flux": 90}, photometry=curve)
        return Report("scan", [], entries=[entry])

    page = visit(scan("J1", 359.9998))
    expect(page.locator("#entry")).not_to_contain_text("15.0")
    chart = page.get_by_role("img", name="Light curve")
    limit, faint, bright = (mark.bounding_box()["y"] for mark in chart.locator(".limit, .point").all())
    assert chart.locator(".limit").count() == 1 and limit > faint > bright
    press(page, "a")
    lines = save(visit(scan("J2", 0.0003)), tmp_path).read_text("utf-8-sig").splitlines()
    assert lines == ["id,verdict,ra,dec,flux,flux_err,mag,mjd,band", "J2,accept,0.0003,60,90,,,,"]


def test_a_file_without_room_for_every_row_gives_the_command_that_draws_one(visit, monkeypatch):
    monkeypatch.setattr(packing, "_MOST_ITEMS", 2)
    data = class_data([0] * 4, ids=["241", "124", "24", "it's"])
    report = dataclasses.replace(class_report(data, [1] * 4), run="my run")
    vars(report.gallery)["chosen"] = np.arange(3)
    page = visit(report)
    find(page, "24")
    expect(page.locator("#tiles li")).to_have_count(3)
    assert open_id(page) == "24"
    for missing in ("2", "it's"):
        page.get_by_label("Find an id").fill(missing)
        expect(page.locator("#accept")).to_be_hidden()
        command = shlex.split(page.locator("#undrawn code").inner_text())
        assert command == ["keras-selfish", "report", "--run", "my run", "--id", missing]
    page = visit(dataclasses.replace(report, asked=["it's"]))
    assert open_id(page) == "it's"
    choose(page, "Random sample")
    assert [tile.get_attribute("title") for tile in page.locator("#tiles button").all()] == list(
        data.ids[random_queue(data, 0)]
    )


def test_a_compressed_page_holds_the_text_of_rows_that_it_does_not_draw(visit, monkeypatch, tmp_path):
    monkeypatch.setattr(packing, "_PLAIN_BYTES", 0)
    data = with_cells(class_data([0] * 1500), text=[f"Story {row}." for row in range(1500)])
    page = visit(class_report(data, [1] * 1500, frames=1))
    page.get_by_label("Find an id").fill("story 1499")
    expect(page.locator(".look")).to_have_text("Story 1499.")
    press(page, "Enter r")
    assert read_verdicts(save(page, tmp_path), data) == [Verdict("r1499", "reject", "cat")]


@pytest.mark.parametrize(("width", "height"), [(360, 640), (1280, 450)])
def test_the_controls_stay_in_view_on_a_small_screen(visit, width, height):
    curve = [(60000 + day, 10.0 * day, 3.0, "gr"[day % 2]) for day in range(5)]
    entries = [source_entry(name, (5, 6), facts={"S/N": "12.5"}, light_curve=curve) for name in "ab"]
    page = visit(Report("sky", [], entries=entries))
    page.set_viewport_size({"width": width, "height": height})
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#entry-id")).to_have_text("#2 · b")
    expect(page.locator("#measures")).to_have_text("S/N12.5")
    expect(page.get_by_role("img", name="Light curve").locator(".point")).to_have_count(5)
    press(page, "c")
    for part in (page.locator("#done"), page.get_by_role("img", name="Difference")):
        expect(part).to_be_in_viewport(ratio=0.99)
    assert page.evaluate("document.documentElement.scrollWidth") <= width

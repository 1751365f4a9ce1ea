"""The page as a person uses it, in headless Chromium."""

import csv
import dataclasses
import io
import shlex

import numpy as np
import pytest
from PIL import Image
from report.browsing import expect, find, press, save
from report.samples import HEIGHT, WIDTH, class_data, class_entry, mask_data, mask_entry, source_data, source_entry

from keras_selfish.labels.review import Verdict, read_verdicts
from keras_selfish.report.content import Figure, NoiseMatrix, Progress, Report

PETS = Report(
    "pets",
    ["Changed 3 labels."],
    classes=["cat", "dog", "fox", "ferret"],
    entries=[
        class_entry("r0", 0, 1, 0.99, classes=4),
        class_entry("r1", 0, 2, 0.9, classes=4),
        class_entry("r2", 1, 0, 0.8, classes=4),
        class_entry("r3", None, 2, 0.4, classes=4, accepted=False),
    ],
)
PET_DATA = class_data([0, 0, 1, -1], PETS.classes)


def brightness(picture, x, y, size=(HEIGHT, WIDTH)):
    """On the screen, at a pixel of a cutout that is wider than high, drawn with y upwards in a square."""
    shot = np.asarray(Image.open(io.BytesIO(picture.screenshot())).convert("L"))
    scale = shot.shape[1] / size[1]
    return shot[int(shot.shape[0] / 2 + (size[0] / 2 - y - 0.5) * scale), int((x + 0.5) * scale)]


def test_keyboard_verdicts_outlive_a_reload_and_are_read_back(visit, tmp_path):
    page = visit(PETS)
    press(page, "a r c f Enter")
    expect(page.locator("#said")).to_contain_text("2 classes match")
    press(page, "e Enter")
    page.reload()
    expect(page.locator("#tally")).to_have_text("3 of 4 judged")
    expect(page.locator("#entry-id")).to_contain_text("r3")
    press(page, "r")
    assert read_verdicts(save(page, tmp_path), PET_DATA) == [
        Verdict("r0", "accept", "dog"),
        Verdict("r1", "reject", "cat"),
        Verdict("r2", "correct", "ferret"),
        Verdict("r3", "reject", ruled_out="fox"),
    ]


def test_undo_clear_cancel_and_keys_that_must_not_judge(visit, tmp_path):
    page = visit(PETS)
    press(page, "a a a u k x ArrowRight c d Escape Control+a")
    for _ in range(3):
        page.keyboard.down("r")
    page.keyboard.up("r")
    assert read_verdicts(save(page, tmp_path), PET_DATA) == [
        Verdict("r0", "accept", "dog"),
        Verdict("r2", "reject", "dog"),
    ]


def test_tabs_share_verdicts_and_other_results_do_not(visit):
    one, two = visit(PETS), visit(PETS)
    press(one, "a")
    expect(two.locator("#tally")).to_have_text("1 of 4 judged")
    press(two, "j r")
    expect(one.locator("#tally")).to_have_text("2 of 4 judged")
    expect(visit(dataclasses.replace(PETS, key="other")).locator("#tally")).to_have_text("0 of 4 judged")


def test_without_storage_the_page_says_so_and_still_saves(visit, tmp_path):
    page = visit(PETS, "Storage.prototype.setItem = () => { throw new DOMException('full', 'QuotaExceededError'); }")
    press(page, "a a")
    expect(page.locator("#no-storage")).to_be_visible()
    assert len(read_verdicts(save(page, tmp_path), PET_DATA)) == 2


def test_filters(visit):
    page = visit(PETS)
    tiles = page.locator("#tiles li")
    for name, choice, wanted in [
        ("given", "cat", ["cat → dog", "cat → fox"]),
        ("given", "no label", ["no label → fox"]),
        ("proposed", "cat", ["dog → cat"]),
        ("group", "kept the given label", ["no label → fox"]),
    ]:
        page.select_option(f"[name={name}]", label=choice)
        expect(tiles).to_have_count(len(wanted))
        expect(tiles).to_contain_text(wanted)
        page.select_option(f"[name={name}]", label="any")
    page.get_by_label("Confidence from").fill("85")
    expect(tiles).to_have_count(2)
    page.get_by_label("Find an id").press_sequentially("r2")
    expect(tiles).to_contain_text(["dog → cat"])
    page.get_by_label("Find an id").fill("")
    page.get_by_label("Your verdict").select_option("none")
    page.get_by_label("Confidence from").press("Enter")
    press(page, "a")
    expect(tiles).to_contain_text(["cat → fox"])
    expect(tiles).to_have_count(1)
    expect(page.locator("#tally")).to_have_text("1 of 4 judged")


def test_the_list_follows_the_open_entry(visit):
    page = visit(dataclasses.replace(PETS, entries=[class_entry(f"r{row}", 0, 1) for row in range(70)]))
    page.get_by_role("button", name="Later").click()
    expect(page.locator("#shown")).to_have_text("31–60 of 70")
    press(page, "k")
    expect(page.locator("#shown")).to_have_text("1–30 of 70")
    page.set_viewport_size({"width": 1100, "height": 500})
    press(page, "k j")
    expect(page.locator("#tiles [aria-current=true]")).to_be_in_viewport(ratio=1)
    page.locator("#tiles button").nth(4).click()
    expect(page.locator("#entry-id")).to_have_text("#5 · r4")


def test_the_slider_goes_through_a_history(visit):
    page = visit(dataclasses.replace(PETS, support_steps=2))
    expect(page.locator("#frames .legend")).to_contain_text("dog: 100.0%")
    press(page, ". . ,")
    expect(page.locator("#step")).to_have_text("Frame 1 of 4, training on checked rows")
    page.get_by_role("slider").press("End")
    press(page, ". ArrowLeft")
    expect(page.locator("#step")).to_have_text("Frame 3 of 4, training on this row alone")
    expect(page.locator("#frames .legend")).to_contain_text("dog: 25.0%")


def test_a_source_is_drawn_at_its_ring_and_fades_through_the_cube(visit):
    page = visit(Report("sky", [], entries=[source_entry("r0", (25, 6))]))
    science, cube = page.get_by_role("img", name="Science"), page.get_by_role("img", name="Evolution")
    assert brightness(science, 25, 6) > 240 > 150 > brightness(page.get_by_role("img", name="Template"), 25, 6)
    ring = science.locator("circle")
    assert (ring.get_attribute("cx"), ring.get_attribute("cy")) == ("25.5", "17.5")
    assert brightness(page.get_by_role("img", name="Difference"), 25, 6) > 240
    press(page, "m .")
    expect(ring).to_be_hidden()
    seen = []
    for frame in "024":
        page.get_by_role("slider").fill(frame)
        seen.append(brightness(cube, 25, 6))
    assert seen[0] > 220 > seen[1] > 50 > seen[2]


def test_sources_are_accepted_moved_confirmed_and_removed(visit, tmp_path):
    entries = [
        source_entry("r0", (5, 6), family="a"),
        source_entry("r1", (30, 6.5)),
        source_entry("r0", (20, 6), family="a"),
    ]
    entries += [source_entry("r2", (10, 10)), *(source_entry(name, (7, 7), doubtful=True) for name in ("r3", "r4"))]
    page = visit(Report("sky", [], entries=entries))
    expect(page.locator("#kin-title")).to_contain_text("2 entries are of one cutout")
    press(page, "a r c ArrowRight ArrowRight ArrowRight ArrowUp Shift+ArrowUp Enter c")
    science = page.get_by_role("img", name="Science")
    side = science.bounding_box()["width"]
    science.click(position={"x": side / 4, "y": side / 4})
    press(page, "Enter a r")
    assert read_verdicts(save(page, tmp_path), source_data(5, [(3, 7, 7), (4, 7, 7)])) == [
        Verdict("r0", "accept", position=(5, 6)),
        Verdict("r0", "reject", position=(20, 6)),
        Verdict("r1", "correct", position=(31, 7.75), moved_from=(30, 6.5)),
        Verdict("r2", "correct", position=pytest.approx((7.5, 19.5), abs=0.3), moved_from=(10, 10)),
        Verdict("r3", "confirm", position=(7, 7)),
        Verdict("r4", "remove", position=(7, 7)),
    ]


def test_a_click_in_a_cropped_cutout_is_in_the_cutouts_pixels(visit):
    page = visit(Report("sky", [], entries=[source_entry("r0", (150, 60), size=(100, 200))]))
    press(page, "c")
    page.get_by_role("img", name="Science").click()
    x, y = map(float, page.locator("#moved").inner_text().strip("()").split(","))
    assert (x, y) == pytest.approx((149.5, 59.5), abs=0.4)


def test_masks_are_accepted_or_rejected(visit, tmp_path):
    page = visit(Report("masks", [], entries=[mask_entry("r0"), mask_entry("r1")]))
    press(page, "c a r")
    verdicts = read_verdicts(save(page, tmp_path), mask_data(np.zeros((2, 2, 2, 1))))
    assert verdicts == [Verdict("r0", "accept"), Verdict("r1", "reject")]


def test_text_stays_text_in_the_page_and_in_the_saved_table(visit, tmp_path):
    markup = '</script><b id="bold">"hi"</b><!-- {{ 1 }} &amp;'
    texts = [markup, "=1+1", "@SUM(A1)", "-5", "__proto__", " a,b;\n星 ", "'=1"]
    page = visit(
        Report(
            markup,
            [markup, markup],
            trust=[Figure(markup, 0.5, note=markup)],
            baselines=[Figure(markup, 0.5, note=markup)],
            warnings=[markup],
            progress=[Progress({markup: [0.5, 0.6]}, 1)],
            diagnostic=NoiseMatrix(np.full((7, 7), 1 / 7)),
            classes=texts,
            about={markup: markup},
            run=markup,
            entries=[
                class_entry(text, 0, row, classes=7, cells=[(markup, text)] * row, flags=[markup])
                for row, text in enumerate(texts)
            ],
        )
    )
    expect(page.locator("h1")).to_have_text(markup)
    expect(page.locator("#entry-id")).to_have_text(f"#1 · {markup}")
    press(page, "a " * len(texts))
    assert page.locator("b").count() == 0
    path = save(page, tmp_path)
    assert read_verdicts(path, class_data([0] * 7, texts, texts)) == [Verdict(text, "accept", text) for text in texts]
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)][1:4] == ["'=1+1", "'@SUM(A1)", "-5"]


def test_a_click_on_a_picture_places_nothing(visit, tmp_path):
    page = visit(Report("sky", [], entries=[source_entry("r0", (5, 6))]))
    page.get_by_role("img", name="Science").click()
    page.get_by_role("button", name="Accept").click()
    assert read_verdicts(save(page, tmp_path), source_data(1)) == [Verdict("r0", "accept", position=(5, 6))]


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
    expect(page.locator("#tally")).to_have_text("1 of 4 judged")
    press(page, "j j a r 1 x")
    expect(page.locator("#end")).to_have_text("End of the list. 2 of its entries have no verdict.")
    verdicts = read_verdicts(save(page, tmp_path), PET_DATA)
    assert verdicts == [Verdict("r0", "accept", "dog"), Verdict("r3", "accept", "fox")]


def test_verdicts_outlive_a_new_result_that_moves_or_lacks_their_entries(visit, tmp_path):
    press(visit(Report("sky", [], entries=[source_entry("r0", (5, 6)), source_entry("r1", (9, 9))])), "a r")
    page = visit(Report("sky", [], entries=[source_entry("r2", (5, 6)), source_entry("r0", (5.4, 6))]))
    expect(page.locator("#tiles li")).to_contain_text(["0.900", "accepted", "rejected"])
    verdicts = read_verdicts(save(page, tmp_path), source_data(3))
    assert verdicts == [Verdict("r0", "accept", position=(5, 6)), Verdict("r1", "reject", position=(9, 9))]


def test_a_mask_that_has_changed_is_judged_again(visit):
    report = Report("masks", [], entries=[mask_entry("r0")])
    press(visit(report), "a")
    changed = dataclasses.replace(report.entries[0], corrected=report.entries[0].corrected / 2)
    page = visit(dataclasses.replace(report, entries=[changed]))
    expect(page.locator("#entry-facts")).to_contain_text("Judge it again")
    expect(page.locator("#save")).to_be_disabled()


def test_an_exact_id_comes_first_and_an_undrawn_one_gets_its_command(visit):
    ids = ["241", "124", "24", "2", "it's"]
    entries = [class_entry(name, 0, 1) for name in ids[:3]]
    page = visit(dataclasses.replace(PETS, entries=entries, run="my run", rows={"id": ids, "Given": list("abcde")}))
    find(page, "24")
    expect(page.locator("#entry-id")).to_have_text("#3 · 24")
    page.get_by_label("Find an id").fill("2")
    expect(page.locator("#undrawn dd")).to_have_text("d")
    expect(page.locator("#accept")).to_be_hidden()
    page.get_by_label("Find an id").fill("IT")
    expect(page.locator("#undrawn")).to_contain_text("it's is not drawn")
    command = shlex.split(page.locator("#undrawn code").inner_text())
    assert command == ["keras-selfish", "report", "--run", "my run", "--id", "it's"]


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


def test_blinking_swaps_science_and_template_in_one_place(visit):
    page = visit(Report("sky", [], entries=[source_entry("r0", (25, 6), frames=0)]))
    press(page, "b")
    seen = []
    for time in (100, 600):
        page.evaluate("time => document.getAnimations().forEach((one) => (one.pause(), one.currentTime = time))", time)
        seen.append(brightness(page.get_by_role("img", name="Science"), 25, 6))
    assert seen[0] > 240 > 150 > seen[1]

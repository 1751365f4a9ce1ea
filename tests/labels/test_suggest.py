import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from report.samples import class_data, mask_data, source_data

from keras_selfish import console
from keras_selfish.cli.suggest_gold import suggest_gold as command
from keras_selfish.errors import InputError
from keras_selfish.labels.suggest import default_count, suggest_gold, write_suggestions
from keras_selfish.readers.load import load
from keras_selfish.settings import DataSettings


def test_classes_get_their_share_and_a_rare_one_gets_some():
    data = class_data([0] * 745 + [1] * 250 + [2] * 5)
    counts = np.bincount(data.labels.given[suggest_gold(data, 100, 0)])
    assert counts.sum() == 100
    assert np.abs(counts - [74, 24, 2]).max() <= 1 and counts[2] == 2


def test_every_row_is_equally_likely_whatever_its_place_or_object():
    data = class_data([0, 1] * 50, groups=[*range(60), *np.repeat(np.arange(60, 70), 4)])
    picked = np.bincount(np.concatenate([suggest_gold(data, 50, seed) for seed in range(300)]), minlength=100) / 300
    assert np.abs(picked - 0.5).max() < 0.12  # 4 standard errors
    assert abs(picked[:60].mean() - picked[60:].mean()) < 0.04


@pytest.mark.parametrize(
    ("rows", "classes", "count"), [(2, 2, 1), (60, 2, 20), (400, 2, 100), (900, 50, 250), (50_000, 2, 500)]
)
def test_the_default_count_suits_the_data(rows, classes, count):
    assert default_count(class_data(np.arange(rows) % classes)) == count


def test_the_seed_decides():
    data = class_data([0, 1] * 50)
    assert (
        suggest_gold(data, 10, 1).tolist() == suggest_gold(data, 10, 1).tolist() != suggest_gold(data, 10, 2).tolist()
    )


@given(st.lists(st.tuples(st.integers(-1, 2), st.integers(1, 9)), min_size=1, max_size=40), st.integers(1, 50))
def test_whole_objects_up_to_the_count_and_no_gold(rows, count):
    labels, groups = np.array([(0, 0), *rows]).T
    picked = suggest_gold(class_data(labels, groups=groups, gold=[0]), count, 0)
    assert picked.tolist() == np.flatnonzero(np.isin(groups, groups[picked])).tolist()
    assert min(count, len(rows)) <= len(picked) < count + np.bincount(groups).max()
    assert 0 not in picked


def test_catalogued_and_blank_rows_both_get_some():
    assert (suggest_gold(source_data(100, [(row, 1, 1) for row in range(20)]), 20, 0) < 20).sum() == 4
    maps = np.zeros((100, 2, 2, 1))
    maps[:20, 0, 1] = 1
    assert (suggest_gold(mask_data(maps), 20, 0) < 20).sum() == 4


def test_too_few_rows_for_the_classes_or_none_left():
    with console.collect_warnings() as warnings:
        suggest_gold(class_data([0, 1, 2]), 2, 0)
    assert "1 of them got none" in warnings[0]
    with pytest.raises(InputError, match="Every row is gold"):
        suggest_gold(class_data([0], gold=[0]), 2, 0)


def test_tables_hold_the_given_labels(tmp_path):
    path = tmp_path / "gold.csv"
    write_suggestions(path, class_data([1, 0, -1], ids=["=1+1", "b", "007"]), np.array([0, 2]))
    assert path.read_text() == "id,label,gold\n'=1+1,dog,1\n007,,1\n"
    write_suggestions(path, source_data(3, [(0, 1, 2), (0, 3.5, 4), (2, 9, 9)]), np.array([0, 1]), pixel_origin=1)
    assert path.read_text() == "id,x,y,gold\nr0,2.0,3.0,1\nr0,4.5,5.0,1\nr1,,,1\n"


@pytest.fixture(params=["npz", "folder", "table"])
def source_without_gold(request, tmp_path):
    images, names = np.random.default_rng(0).integers(0, 255, (20, 8, 8), np.uint8), ["cat", "dog"] * 10
    np.savez(tmp_path / "data.npz", x=images, y=names)
    lines = ["file,label"]
    for row, (image, name) in enumerate(zip(images, names, strict=True)):
        (tmp_path / "pets" / name).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(tmp_path / "pets" / name / f"{row}.png")
        lines.append(f"pets/{name}/{row}.png,{name}")
    (tmp_path / "data.csv").write_text("\n".join(lines))
    return str(tmp_path / {"npz": "data.npz", "folder": "pets", "table": "data.csv"}[request.param])


def test_the_corrected_table_becomes_gold_and_is_never_overwritten(source_without_gold, tmp_path):
    table = tmp_path / "gold.csv"
    arguments = ["--data", source_without_gold, "--count", "6", "--out", str(table)]
    result = CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert "Wrote 6 of 20 rows" in result.output and f"data.gold_table={table}" in result.output

    corrected = table.read_text().replace(",cat,", ",dog,", 1)
    table.write_text(corrected)
    data = load(source_without_gold, DataSettings(gold_table=str(table)), tmp_path / "scratch")
    assert sorted(data.labels.names[label] for label in data.labels.given[data.gold]) == ["cat"] * 2 + ["dog"] * 4

    with pytest.raises(InputError, match="exists"):
        CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert table.read_text() == corrected
    table.unlink()
    CliRunner().invoke(command, arguments, catch_exceptions=False)  # its own page is no obstacle
    table.unlink()
    table.with_suffix(".html").write_text("mine")
    with pytest.raises(InputError, match="did not write it"):
        CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert table.with_suffix(".html").read_text() == "mine"

import contextlib
from importlib import resources

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_selfish import InputError
from keras_selfish.runs import config
from keras_selfish.settings import ADJUSTABLE, Config

RECIPES = [entry.name for entry in resources.files("keras_selfish.configs").iterdir() if entry.name.endswith(".toml")]
TEXT = 'base = "paper"\n# größer\n[train]\nepochs = 7\n[data.columns]\nlabel = "Größe"\n'


@pytest.mark.parametrize("name", RECIPES)
def test_a_stored_recipe_reads_back_equal(name, tmp_path):
    recipe, _, kind = name.removesuffix(".toml").rpartition("-")
    resolved = config.resolve(recipe, {"data.columns.label": 'a "quoted"\nname'}, kind)
    (tmp_path / "c.toml").write_text(config.to_toml(resolved), encoding="utf-8")
    assert config.read_stored(tmp_path / "c.toml") == resolved != Config()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_lies_over_its_base_however_it_was_saved(encoding, newline, tmp_path):
    (tmp_path / "c.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    resolved = config.resolve(tmp_path / "c.toml", {"train.batch_size": "5"}, "classes")
    assert (resolved.classes.method, resolved.train.epochs, resolved.train.batch_size) == ("paper", 7, 5)
    assert resolved.data.columns == {"label": "Größe"}


def test_paths_in_a_file_are_relative_to_it(tmp_path):
    (tmp_path / "c.toml").write_text("[data]\ngold_table = 'checked\\gold.csv'\n")
    assert config.data_settings(tmp_path / "c.toml", {}).gold_table == str(tmp_path / "checked" / "gold.csv")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("train.epohcs=3", "Did you mean train.epochs"),
        ("trian.epochs=3", "Did you mean train.epochs"),
        ("train.epochs=many", "must be a whole number; received 'many'"),
        ("train.epochs=2.5", "must be a whole number"),
        ("train.batch_size=0", "must be at least 1; received 0"),
        ("train.learning_rate=nan", "finite number"),
        ("train.optimizer=lion", "must be one of adam, adamw, sgd, rmsprop"),
        ("classes.threshold=90", "from 0 to 1"),
        ("data.columns=x", "is a table"),
        ("epochs", "expects section.key=value"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(InputError, match=message):
        config.resolve(None, config.parse_overrides([assignment]), "classes")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[train]\nepochs = ", "c.toml is not valid TOML"),
        ("[train]\nepoch = 1", r"c.toml: train.epoch is not a config key"),
        ("base = 'papers'", "base must be one of"),
        ("seed = " + "[" * 100_000, "nested too deeply"),
        ("a." * 200_000 + "b = 1", "nested too deeply"),
        ("[train.epochs.a]\nb = 1", "a nested value"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        config.resolve(tmp_path / "c.toml", {}, "classes")


def test_a_recipe_for_the_other_kind_of_label_is_refused():
    with pytest.raises(InputError, match="not for class labels"):
        config.resolve("paper-gpu", {}, "classes")


@given(st.sampled_from(sorted(config.flatten(Config()))), st.text() | st.floats() | st.integers() | st.booleans())
def test_any_value_is_taken_or_clearly_refused(key, value):
    with contextlib.suppress(InputError):
        taken = config.flatten(config.update(Config(), {key: value}))[key]
        assert type(taken) is type(config.flatten(Config())[key])


def test_adjustable_keys_exist():
    assert set(config.flatten(Config())) >= ADJUSTABLE

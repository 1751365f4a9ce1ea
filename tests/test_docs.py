import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest

import keras_selfish
from keras_selfish.cli.main import main
from keras_selfish.runs import config

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def anchors(text):
    titles = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target.read_text(encoding="utf-8")), f"{name}#{anchor}"


def test_commands_and_flags_in_the_docs_exist():
    lines = re.findall(r"(?m)^(?:\$ )?keras-selfish (.*)", "\n".join(PAGES.values()).replace("\\\n", " "))
    assert len(lines) > 10
    for name, *words in (shlex.split(line, comments=True) for line in lines):
        known = {flag for option in main.get_command(None, name).params for flag in option.opts}
        assert {word for word in words if word.startswith("--")} <= known, name


def tables(text):
    for block in re.findall(r"(?m)(?:^\|.*\n)+", text):
        header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in block.splitlines())
        yield header, rows


def test_every_config_key_is_documented_with_its_default():
    kernel, classes, maps = (
        config.flatten(config.resolve(None, {}, *task)) for task in (("classes", True), ("classes",), ("maps",))
    )
    recipes, stated = [[kernel], [classes, maps], [classes] * 4, [maps] * 4, [classes], [maps]], {}
    for (header, rows), columns in zip(list(tables(PAGES[ROOT / "docs" / "config.md"]))[1:], recipes, strict=True):
        for name, *cells in rows:
            for title, cell, recipe in zip(header[1:], cells, columns, strict=False):
                key = name if "." in name else f"{title}.{name}"
                stated[key] = cell
                assert cell == (str(recipe[key]).lower() or "none"), key
    of_data = {key for key in classes if f"`{key.removeprefix('data.')}`" in PAGES[ROOT / "docs" / "data.md"]}
    assert classes.keys() - stated.keys() - of_data == {"seed"}


@pytest.mark.parametrize("name", keras_selfish.__all__)
def test_a_public_name_explains_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = getattr(keras_selfish, name)
    if not name.endswith("Error") and name != "FittedRun":
        assert [one for one in inspect.signature(thing).parameters if f" {one}: " not in thing.__doc__] == []
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(thing.__doc__, {}, name, None, None))
    assert outcome.attempted and not outcome.failed


def test_the_api_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", PAGES[ROOT / "docs" / "api.md"], re.DOTALL)[1], {})
    assert "'value': 0." in capsys.readouterr().out

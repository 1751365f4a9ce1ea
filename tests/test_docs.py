import re
import shlex
from pathlib import Path

import pytest

from keras_selfish.cli.main import main
from keras_selfish.runs import config
from keras_selfish.settings import Config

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


def test_every_config_key_is_documented():
    text = "\n".join(PAGES.values())
    keys = config.flatten(Config()).keys() - {"seed"}
    assert [key for key in keys if f"`{key}`" not in text and f"`{key.split('.')[1]}`" not in text] == []


def test_the_api_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", PAGES[ROOT / "docs" / "api.md"], re.DOTALL)[1], {})
    assert "'value': 0." in capsys.readouterr().out

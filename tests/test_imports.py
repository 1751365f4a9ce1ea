import ast
import configparser
import subprocess
import sys
from pathlib import Path

import keras_selfish

ROOT = Path(__file__).parents[1]
HELP = """
import sys
from keras_selfish.cli.main import main
for name in ["", *main.list_commands(None)]:
    main([*name.split(), "--help"], standalone_mode=False)
print({"tensorflow", "keras", "numpy", "astropy", "matplotlib", "galsim", "scipy", "ray"} & set(sys.modules))
"""


def test_help_imports_nothing_heavy():
    output = subprocess.run([sys.executable, "-c", HELP], capture_output=True, text=True, check=True).stdout
    assert output.splitlines()[-1] == "set()"


def test_every_public_name_exists():
    assert all(getattr(keras_selfish, name).__name__ == name for name in keras_selfish.__all__)


def test_every_package_is_shipped():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "keras_selfish").rglob("__init__.py")}
    assert set(setup["options"]["packages"].split()) == found | {"keras_selfish.cli", "keras_selfish.configs"}


def test_only_evaluate_reads_truth():
    callers = {
        function.name
        for path in [*(ROOT / "keras_selfish").rglob("*.py"), *(ROOT / "cli").rglob("*.py")]
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(function, ast.FunctionDef)
        and any(isinstance(node, ast.Name) and node.id == "read_truth" for node in ast.walk(function))
    }
    assert callers == {"evaluate"}

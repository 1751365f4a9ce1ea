import ast
import configparser
import subprocess
import sys
from pathlib import Path

import keras_selfish
from keras_selfish.labels.kinds import KINDS

ROOT = Path(__file__).parents[1]
LAYERS = [
    "cli __init__ __version__",
    "serve estimator",
    "serve",
    "api",
    "results",
    "loop",
    "runs",
    "tasks",
    "exports",
    "readers",
    "report",
    "sky",
    "labels",
    "evolve",
    "models",
    "data",
    "core",
    "backend settings limits errors files console",
]
KIND_NAMES = {*(kind.__name__ for kind in KINDS.values()), "Sources", "Masks", "ClassCard", "NumberCard", "TagCard"}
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


def sources():
    for path in [*(ROOT / "keras_selfish").rglob("*.py"), *(ROOT / "cli").rglob("*.py")]:
        parts = path.relative_to(ROOT).with_suffix("").parts
        yield "/".join(parts[parts[0] == "keras_selfish" :]), ast.parse(path.read_text(encoding="utf-8"))


def names_in(tree):
    return {getattr(node, "id", None) or getattr(node, "attr", "") for node in ast.walk(tree)}


def test_only_evaluate_reads_truth():
    callers = {
        function.name
        for _, tree in sources()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef) and any(name.startswith("read_tru") for name in names_in(function))
    }
    assert callers == {"evaluate", "read_truth"}


def imported_by(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down():
    height = {name: -level for level, names in enumerate(LAYERS) for name in names.split()}
    upwards = [
        (module, ".".join(target))
        for module, tree in sources()
        for target in imported_by(tree)
        if target[0] == "keras_selfish" and target[1:] and height[target[1]] > height[module.split("/")[0]]
    ]
    assert upwards == []


def test_only_its_own_home_asks_for_a_kind_of_label():
    def asks(node):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            return KIND_NAMES & names_in(node.args[1])
        words = {one.value for one in ast.walk(node) if isinstance(one, ast.Constant)}
        return isinstance(node, ast.Compare) and words & {*KINDS, "maps"} and {"kind", "task"} & names_in(node)

    # Format 1 stored no kind, so its migration has to work one out.
    others = ((module, tree) for module, tree in sources() if module != "runs/migrations")
    assert [(module, node.lineno) for module, tree in others for node in ast.walk(tree) if asks(node)] == []

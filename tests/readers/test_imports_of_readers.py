import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
READ_A_TABLE = """
import sys
from pathlib import Path
from keras_selfish.readers import evidence, fingerprint, load
from keras_selfish.settings import DataSettings
Path("t.csv").write_text("size,town,label\\n1.5,a,x\\n2.5,a,y\\n")
load.load("t.csv", DataSettings(), Path("decoded"))
print({"tensorflow", "keras", "pandas", "sklearn", "astropy", "pyarrow", "scipy.stats"} & set(sys.modules))
"""


@pytest.mark.parametrize("depth", [3, 4, 5])
def test_no_module_or_folder_imports_one_that_imports_it(depth):
    paths = [path for part in ("data", "readers") for path in (ROOT / "keras_selfish" / part).rglob("[!_]*.py")]
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in paths}
    graph = TopologicalSorter()
    for module, path in modules.items():
        imports = (node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom))
        for target in ((*node.module.split("."), alias.name) for node in imports for alias in node.names):
            target = (target if target in modules else target[:-1])[:depth]
            if target != module[:depth]:
                graph.add(module[:depth], target)
    assert len(list(graph.static_order())) > 20


def test_a_plain_table_needs_no_heavy_library(tmp_path):
    done = subprocess.run([sys.executable, "-c", READ_A_TABLE], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.strip() == "set()", done.stderr

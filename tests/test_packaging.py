import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_one_package_with_its_commands_recipes_and_page(tmp_path):
    source = tmp_path / "source"
    for top in ("keras_selfish", "cli", "configs"):
        shutil.copytree(ROOT / top, source / top, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    shipped = set(zipfile.ZipFile(next(source.glob("dist/*.whl"))).namelist())
    assert {name.split("/")[0] for name in shipped if ".dist-info" not in name} == {"keras_selfish"}
    files = [path for top in ("keras_selfish", "cli", "configs") for path in (source / top).rglob("*.*")]
    names = {path.relative_to(source).as_posix().removeprefix("keras_selfish/") for path in files}
    assert {f"keras_selfish/{name}" for name in names} <= shipped

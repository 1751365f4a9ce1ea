"""What a program can rely on, as lists of names. `python tests/surface.py` prints those of the installed release."""

import csv
import inspect
import json
import re
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import keras_selfish
from keras_selfish.cli.main import main

JOURNEYS = {
    "gold": ["relabel --data blobs.npz --run gold", "evaluate --run gold --truth truth.csv"],
    "no-gold": ["relabel --data table.csv --run no-gold"],
    "predict": ["predict --run no-gold --data table.csv --out predict"],
    "export": ["export --run gold --out export", "export --run no-gold --out export/table"],
    "suggest": ["suggest-gold --data table.csv --out suggest/gold.csv"],
    "corrupt": ["corrupt --data table.csv --noise symmetric --rate 0.1 --out corrupt"],
    "sky": ["simulate --rows 2 --size 17 --out sky"],
    "field": ["simulate --frame-size 160 --epochs 1 --transients 4 --out field"],
    "cut": ["cutout field/science-1.fits field/template.fits --tile --size 160 --out cut"],
    "scan": ["scan field/science-1.fits field/template.fits --out scan"],
}


def commands():
    """Each one's flags, and the choices of those that have some."""
    found = {}
    for name in main.list_commands(None):
        parameters = main.get_command(None, name).params
        flags = [flag for one in parameters for flag in one.opts if flag.startswith("-")]
        choices = [f"{one.opts[0]}={choice}" for one in parameters for choice in getattr(one.type, "choices", ())]
        found[name] = sorted(flags + choices)
    return found


def signatures():
    """Each public name's arguments: first those that can be given by place, then `*` and the others."""

    def arguments(thing):
        if not inspect.isfunction(thing) and not inspect.ismethod(thing):
            return []
        own = [one for one in inspect.signature(thing).parameters.values() if one.name != "self"]
        by_name = [one.name for one in own if one.kind is one.KEYWORD_ONLY]
        return [one.name for one in own if one.name not in by_name] + ["*"] * bool(by_name) + by_name

    found = {}
    for name in keras_selfish.__all__:
        thing = getattr(keras_selfish, name)
        is_made_by_users = name in ("Evolver", "Support")
        found[name] = arguments(thing.__init__ if is_made_by_users else thing)
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            members = sorted(one for one in {*dir(thing), *getattr(thing, "__annotations__", ())} if one[0] != "_")
            found |= {f"{name}.{one}": arguments(getattr(thing, one, None)) for one in members}
    return found


def outputs(folder):
    """The files that a user takes from a folder, with the columns of a table and the keys of JSON."""
    found = {}
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and not re.match(r"\.|.*/\.|round-|data/|searched/|reviews/|regions/|outputs\.json", name):
            found[name] = []
            if path.suffix == ".csv":
                found[name] = next(csv.reader(path.read_text("utf-8-sig").splitlines()))
            elif path.name in ("metrics.json", "evaluation.json"):
                found[name] = sorted(set(_keys(json.loads(path.read_text()))))
    return found


def journeys():
    """Run the commands in the current folder."""
    rng, truth = np.random.default_rng(0), np.arange(150) % 3
    x, gold = 6 * np.eye(3)[truth] + rng.normal(size=(150, 3)), np.arange(150) < 45
    y = np.where(~gold & (rng.random(150) < 0.3), (truth + 1) % 3, truth)
    np.savez("blobs.npz", x=x, y=y, gold=gold)
    np.savetxt("table.csv", np.c_[x, y], "%g", ",", header="a,b,c,label", comments="")
    np.savetxt("truth.csv", np.c_[np.arange(150), truth], "%d", ",", header="id,label", comments="")
    for command in (one for its in JOURNEYS.values() for one in its):
        done = CliRunner().invoke(main, command, catch_exceptions=False)
        assert done.exit_code == 0, done.output
    return {name: outputs(Path(name)) for name in JOURNEYS}


def lacking(old, new):
    """What `new` has lost of the outputs `old`. A table may gain columns only at its end."""
    lost = [name for name in old if name not in new]
    for name in old.keys() & new.keys():
        if name.endswith(".csv") and new[name][: len(old[name])] != old[name]:
            lost.append(f"{name}: the columns {old[name]}")
        lost += [f"{name}: {key}" for key in old[name] if key not in new[name]]
    return lost


def _keys(value, above=""):
    for key, inner in value.items() if isinstance(value, dict) else ():
        if not key[:1].isdigit():  # such as a class
            yield above + key
            yield from _keys(inner, f"{above}{key}.")
    for inner in value if isinstance(value, list) else ():
        yield from _keys(inner, above)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        print(json.dumps({"commands": commands(), "signatures": signatures(), "outputs": journeys()}))

"""Recipes, config files and `--set` overrides, resolved into one checked `Config`."""

import dataclasses
import difflib
import math
import os
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from keras_selfish import console
from keras_selfish.data.tables.text import read_text
from keras_selfish.errors import InputError
from keras_selfish.labels.kinds import KINDS
from keras_selfish.limits import MAX_CONFIG_BYTES
from keras_selfish.settings import Config, DataSettings

Values = dict[str, Any]  # flat: "section.key" -> value
_RECIPES = resources.files("keras_selfish.configs")
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}
_IN_ANY_STORED = {"seed", "data.tfds_split", "support.coupled_decay", "e2l.epsilon", "classes.method", "maps.method"}
_MAX_DOTS_IN_LINE = 200
_FOR_ANY_RECIPE = (
    "seed", "data.", "loop.", "maps.", "classes.threshold", "classes.landmarks", "classes.caution",
    "e2l.folds", "evolve.shard_rows", "evolve.memory_mb",
)  # fmt: skip
_PATH_KEYS = (
    "data.gold_table",
    "data.tfds_dir",
    "data.array",
    "data.pred_probs",
    "data.alert_table",
    "data.votes",
    "maps.veto_table",
)


def _list_fields() -> dict[str, tuple[Any, Mapping[str, Any]]]:
    found: dict[str, tuple[Any, Mapping[str, Any]]] = {}
    for section in dataclasses.fields(Config):
        section_type: Any = section.type
        if dataclasses.is_dataclass(section_type):
            types = typing.get_type_hints(section_type)
            for entry in dataclasses.fields(section_type):
                found[f"{section.name}.{entry.name}"] = (types[entry.name], entry.metadata)
        else:
            found[section.name] = (section_type, section.metadata)
    return found


_FIELDS = _list_fields()


def resolve(recipe: str | Path | None, overrides: Mapping[str, Any], task: str, on_features: bool = False) -> Config:
    """The config that a recipe name or file gives for this task, with `overrides` on top."""
    base, values = _split_recipe(recipe)
    if base == "default" and on_features and _suits_kernel({**values, **overrides}):
        base = "kernel"
    shipped = _RECIPES / f"{base}-{task}.toml"
    if not shipped.is_file():
        described = " or ".join(labels.description for labels in KINDS.values() if labels.task == task)
        raise InputError(f"The recipe '{base}' is not for {described}.")
    return update(Config(), {**_parse(shipped.read_text("utf-8"), f"recipe {base}"), **values, **overrides})


def _suits_kernel(values: Mapping[str, Any]) -> bool:
    """A setting that only a network has asks for a network."""
    if "classes.method" in values:
        return values["classes.method"] == "kernel"
    of_networks = [key for key in values if key in _FIELDS and not key.startswith(_FOR_ANY_RECIPE)]
    if of_networks:
        console.say(f"{of_networks[0]} is a setting of a network, so the run trains one in place of the kernel head.")
    return not of_networks


def keys_in(recipe: str | Path | None) -> set[str]:
    """Those that a user's own file sets."""
    return set(_split_recipe(recipe)[1]) - set(_data_values(None))


def data_settings(recipe: str | Path | None, overrides: Mapping[str, Any]) -> DataSettings:
    """The `[data]` section alone, which is needed before the kind of label is known."""
    return update(Config(), {**_split_recipe(recipe)[1], **overrides}).data


def update(config: Config, values: Mapping[str, Any], origin: str = "setting") -> Config:
    """`config` with the given `section.key` values, each checked."""
    merged = flatten(config)
    for key, value in values.items():
        parent, _, name = key.rpartition(".")
        if typing.get_origin(_FIELDS.get(parent, (None,))[0]) is dict:
            merged[parent] = {**merged[parent], name: _convert(value, str, f"{origin} {key}")}
        else:
            merged[key] = _check(key, value, origin)
    for key in _PATH_KEYS:
        merged[key] = merged[key] and os.path.abspath(os.path.expanduser(merged[key]))  # noqa: PTH100, PTH111
    if (backbone := merged["data.backbone"]) not in ("", "auto") and Path(backbone).expanduser().is_dir():
        merged["data.backbone"] = str(Path(backbone).expanduser().absolute())
    sections = {}
    for section in dataclasses.fields(Config):
        prefix = section.name + "."
        own = {key.removeprefix(prefix): value for key, value in merged.items() if key.startswith(prefix)}
        sections[section.name] = type(getattr(config, section.name))(**own) if own else merged[section.name]
    return Config(**sections)


def flatten(config: Config) -> Values:
    return _flatten_sections(dataclasses.asdict(config))


def to_toml(config: Config) -> str:
    return tomli_w.dumps(dataclasses.asdict(config))


def read_stored(path: Path) -> Config:
    return update(Config(), _read_file(path), f"{path}:")


def parse_overrides(assignments: Iterable[str]) -> Values:
    """`section.key=value` strings as values. They stay text until their key's type is known."""
    values = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set expects section.key=value; received '{assignment}'.")
        values[key.strip().lower()] = value.strip()
    return values


def _split_recipe(recipe: str | Path | None) -> tuple[str, Values]:
    """The shipped recipe to start from, and the values that a user's file lays over it."""
    names = sorted({entry.name.rpartition("-")[0] for entry in _RECIPES.iterdir() if entry.name.endswith(".toml")})
    if recipe is None or recipe in names:
        return str(recipe or "default"), _data_values(recipe)
    path = Path(recipe)
    if not path.is_file():
        raise InputError(f"The config '{recipe}' is neither a file nor one of the recipes {', '.join(names)}.")
    values = _read_file(path)
    if "base" not in values and values.keys() >= _IN_ANY_STORED:
        # A run's own file: a key that a later release added must not change its recipe.
        values = flatten(Config()) | values
    base = values.pop("base", "default")
    values = _data_values(base) | values
    if base not in names:
        raise InputError(f"{path}: base must be one of {', '.join(names)}; received {base!r}.")
    update(Config(), values, f"{path}:")
    for key in _PATH_KEYS:
        if values.get(key):
            values[key] = str(path.parent / Path(values[key].replace("\\", "/")).expanduser())
    if values.get("data.backbone", "") not in ("", "auto") and (path.parent / values["data.backbone"]).is_dir():
        values["data.backbone"] = str(path.parent / values["data.backbone"])
    return base, values


def _data_values(base: object) -> Values:
    """A recipe's `[data]`, which is needed before its file can be chosen. The paper's method cannot do without gold."""
    return {"data.trust_folders": base == "paper"}


def _read_file(path: Path) -> Values:
    return _parse(read_text(path, limit=MAX_CONFIG_BYTES), str(path))


def _parse(text: str, origin: str) -> Values:
    text = re.sub(r"\r\n?", "\n", text)
    too_deep = InputError(f"{origin} is nested too deeply: a config has sections, keys and column names.")
    # The parser's time and memory grow with the square of a dotted key's length.
    if any(line.count(".") > _MAX_DOTS_IN_LINE for line in text.split("\n") if not line.startswith("#")):
        raise too_deep
    try:
        return _flatten_sections(tomllib.loads(text))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{origin} is not valid TOML: {error}") from None


def _flatten_sections(table: Mapping[str, Any]) -> Values:
    values: Values = {}
    for name, entry in table.items():
        pairs = {f"{name}.{key}": value for key, value in entry.items()} if isinstance(entry, dict) else {name: entry}
        values.update({key.lower(): value for key, value in pairs.items()})
    return values


def _check(key: str, value: Any, origin: str) -> Any:
    if key not in _FIELDS:
        nearest = difflib.get_close_matches(key, _FIELDS, n=1, cutoff=0)[0]
        raise InputError(f"{origin} {key} is not a config key. Did you mean {nearest}?")
    expected, rules = _FIELDS[key]
    where = f"{origin} {key}"
    if typing.get_origin(expected) is dict:
        if not isinstance(value, dict):
            raise InputError(f"{where} is a table; set one entry, as in {key}.NAME=VALUE.")
        return {name: _convert(entry, str, f"{where}.{name}") for name, entry in value.items()}
    if key == "data.ignore" and isinstance(value, list | tuple):
        value = ",".join(str(name).replace(",", "?") for name in value)
    value = _convert(value, expected, where)
    if "choices" in rules and value not in rules["choices"]:
        raise InputError(f"{where} must be one of {', '.join(rules['choices'])}; received {value!r}.")
    if "range" in rules and not rules["range"][0] <= value <= rules["range"][1]:
        low, high = rules["range"]
        bounds = f"at least {low}" if math.isinf(high) else f"from {low} to {high}"
        raise InputError(f"{where} must be {bounds}; received {value}.")
    return value


def _convert(value: Any, expected: type, where: str) -> Any:
    if not isinstance(value, dict | list):
        text = str(value)
        try:
            if expected is str and isinstance(value, str | Path):
                return text
            if expected is bool:
                return _FLAGS[text.lower()]
            if expected is int:
                return int(text.removesuffix(".0"))
            if expected is float and math.isfinite(number := float(text)):
                return number
        except (KeyError, ValueError):
            pass
    received = "a nested value" if isinstance(value, dict | list) else repr(value)[:80]
    raise InputError(f"{where} must be {_EXPECTED[expected]}; received {received}.")

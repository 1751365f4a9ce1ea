"""From what a person looks at to what a model reads: the last step of reading, for a run's rows and for new ones."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.content import TEXT, Column, Content
from keras_selfish.data.dataset import INPUTS, Dataset
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.scaling import ScaledRows, blocks_of, dtype_of, model_input, scaling_of, unscaled
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays, nest, within
from keras_selfish.readers import evidence, sparse
from keras_selfish.readers.columns import encoding, planning
from keras_selfish.readers.columns.giveaways import find_giveaways, warn_of_giveaways
from keras_selfish.readers.embeddings.compute import Backbone, duration, key_of
from keras_selfish.readers.pictures import Pictures
from keras_selfish.readers.preparation import Preparation
from keras_selfish.settings import DataSettings

FORMS = {
    "arrays": "arrays or images",
    "columns": "columns or texts",
    "photos": "photographs",
    "sparse": "a sparse matrix",
    "pred_probs": "pred_probs alone",
    "votes": "votes alone",
}
_TEXT_ALONE, _TEXT_AMONG_OTHERS = 384, 64  # n-gram features of a column; more would drown the other columns
_MAIN_DIRECTIONS = 16
_TEXT_SAMPLE, _NOTABLE_SHARE = 500, 0.1
_PHOTO_SIDE = 32  # from which on colour images may be photographs
_VERSION = 2  # of the way in which columns are chosen and read
_NGRAM_SECONDS, _SECONDS_PER_CHARACTER, _FIT_CHARACTERS = 1.0, 1e-6, 1e7


@dataclass(frozen=True)
class Reading:
    """How the rows were read."""

    source: str = "x"
    where: Callable[[int], str] = "row {}".format
    photo: Callable[[int], Any] | None = None  # a row's image file, at its own resolution


def no_features(rows: int) -> np.ndarray:
    """The `x` of rows that `with_features` has yet to see."""
    return np.empty((rows, 0), np.float32)


def scaled_input(stored: Rows, scale: bool, like: Preparation | None, name: str, problems: Problems) -> ScaledRows:
    """Of arrays or images. A backbone takes new images of any size."""
    if like and like.form == "arrays":
        return like.scaled(stored, name, problems)
    return model_input(stored, scale, name, problems)


def with_features(
    data: Dataset,
    settings: DataSettings,
    scale: bool = True,
    like: Preparation | None = None,
    reading: Reading | None = None,
    earlier: Dataset | None = None,
) -> Dataset:
    """Arrays and images that need no backbone are returned as they are. `earlier` is the run's data until now."""
    if INPUTS in data.decoding:
        return data
    maker = _Maker(data, settings, scale, like, reading or Reading())
    form = maker.form()
    if form == "columns" and earlier:
        maker.follow(earlier)
    if form == "arrays":
        if isinstance(raw := unscaled(data.x), Pictures) and settings.image_size and not like:
            resized = Pictures(raw.cells, raw.where, settings.image_size)
            data = dataclasses.replace(data, x=model_input(resized, scale, "x", Problems()))
        if not like and data.labels.takes_features and len(data.x.shape) == 4 and _may_be_photos(data.x):
            _mention_backbone("photographs")
        return data
    raw = getattr(maker, form)()
    problems, source = Problems(), maker.reading.source
    measured = sum(encoding.width_of(plan) for plan in maker.plan.get("columns", ()) if plan["kind"] != "text")
    x = like.scaled(raw, source, problems) if like else model_input(raw, scale, source, problems, measured)
    problems.raise_if_any()
    chosen = {"form": form, "ignore": sorted(name for name, why in maker.left_out.items() if why == planning.ASKED)}
    data = dataclasses.replace(
        data, x=x, content=maker.content, decoding=data.decoding | {INPUTS: maker.plan | chosen}, encoder=maker.arrays
    )
    for line in [] if like else describe(data):
        console.say(line)
    return data


def describe(data: Dataset) -> list[str]:
    plan, lines = data.decoding.get(INPUTS, {}), []
    if "columns" in plan:
        lines += planning.describe(plan["columns"], plan["left_out"])
        clipped = evidence.source_columns(data)[[feature for feature, _, _ in scaling_of(data.x).limits]]
        if names := [plan["columns"][number]["name"] for number in np.unique(clipped)]:
            lines.append(f"Values far beyond all others count as just beyond them, in {some(names, 20)}")
    if "backbone" in plan:
        lines.append(f"The {plan['backbone']['reads']} are read by {plan['backbone']['name']}")
    if plan.get("width", 0) > data.x.shape[1]:
        lines.append(f"The {plan['width']:,} sparse columns are reduced to their {data.x.shape[1]} main directions")
    return lines


def metrics(data: Dataset) -> dict[str, Any]:
    plan = data.decoding.get(INPUTS, {})
    found = {"backbone": plan["backbone"]["name"]} if "backbone" in plan else {}
    if "columns" in plan:
        found |= {"columns": {one["name"]: one["kind"] for one in plan["columns"]}, "left_out": plan["left_out"]}
    return found


def comparable(data: Dataset) -> Rows:
    """`x` without an SVD's minor directions. They follow the run's own rows, so every new row would look unusual."""
    widths = [array.shape[1] for name, array in data.encoder.items() if name.endswith("directions")]
    if not widths:
        return data.x
    starts = data.x.shape[1] - np.cumsum(widths[::-1])[::-1]
    main = [start + np.arange(min(width, _MAIN_DIRECTIONS)) for start, width in zip(starts, widths, strict=True)]
    kept = np.concatenate([np.arange(starts[0]), *main])
    return ComputedRows((len(data), len(kept)), lambda rows: data.x[rows][:, kept])


def other_choice(old: Dataset, new: Dataset) -> str:
    """What the user chose differently for two versions of the data, if anything."""
    before, after = (data.decoding.get(INPUTS, {}) for data in (old, new))
    if before.get("backbone", {}).get("digest") != after.get("backbone", {}).get("digest"):
        return f"it was read with {before['backbone']['name'] if 'backbone' in before else 'no backbone'}"
    return "data.ignore left out other columns" if before.get("ignore", []) != after.get("ignore", []) else ""


class _Maker:
    """Each form's method gives the unscaled features, and notes in `plan` and `arrays` what new rows will need."""

    def __init__(
        self, data: Dataset, settings: DataSettings, scale: bool, like: Preparation | None, reading: Reading
    ) -> None:
        self.data, self.settings, self.scale, self.like, self.reading = data, settings, scale, like, reading
        self.content = data.content
        self.plan: dict[str, Any] = dict(like.decoding.get(INPUTS, {})) if like else {}
        self.arrays: Arrays = dict(like.encoder) if like else {}
        self.left_out: dict[str, str] = {}

    def form(self) -> str:
        data, source = self.data, self.reading.source
        if self.content:
            form = "columns" if self.content.sparse is None else "sparse"
        elif data.x.shape[1:] == (0,):
            form = "votes" if data.pred_probs is None else "pred_probs"
        else:
            form = "photos" if self.settings.backbone and len(data.x.shape) > 2 else "arrays"
        if self.like:
            if (data.pred_probs is not None) != self.like.has_pred_probs:
                giving = console.worded("--set data.pred_probs=FILE", "pred_probs=")
                problem = f"with pred_probs, so give them for the new rows too, with {giving}"
                raise InputError(f"The run learnt {problem if data.pred_probs is None else 'without pred_probs'}.")
            wanted = self.like.form
            if wanted in ("pred_probs", "votes"):
                return wanted
            if (form, wanted) in (("columns", "arrays"), ("sparse", "arrays")):
                return form
            if form != wanted:
                raise InputError(f"{source} holds {FORMS[form]}, but the run learnt from {FORMS[wanted]}.")
        elif form != "arrays" and not data.labels.takes_features:
            raise InputError(f"Only class labels take features or a backbone; the data has {data.labels.description}.")
        elif self.settings.backbone and form not in ("photos", "columns"):
            raise InputError(f"A backbone reads photographs or text, and {source} holds neither.")
        return form

    def votes(self) -> Rows:
        """With no features, all rows look alike."""
        self.content = Content.of_columns({"id": self.data.ids.astype(object)})
        return np.zeros((len(self.data), 1), np.float32)

    def pred_probs(self) -> Rows:
        given = self.data.pred_probs
        assert given is not None
        labels = self.data.labels
        values = given[np.arange(len(given))].round(4)
        self.content = Content.of_columns(dict(zip(labels.prediction_names(), values.T, strict=True)))
        return ComputedRows(given.shape, lambda rows: labels.prediction_features(given[rows]))

    def sparse(self) -> Rows:
        assert self.content
        matrix = self.content.sparse
        if self.plan.setdefault("width", matrix.shape[1]) != matrix.shape[1]:
            raise InputError(
                f"{self.reading.source} has {matrix.shape[1]:,} columns, but the run's had {self.plan['width']:,}."
            )
        if not self.like and self.scale and matrix.shape[1] > sparse.DENSE_UP_TO:
            self.arrays = sparse.fit_projection(matrix)
        return sparse.features(matrix, self.arrays)

    def follow(self, earlier: Dataset) -> None:
        """A run that chose its columns by older rules goes on with them."""
        before = earlier.decoding.get(INPUTS, {})
        if not self.content or not earlier.content or "columns" not in before or "version" in before:
            return
        if list(earlier.content.columns) == [TEXT] and TEXT in self.content.columns:
            self.content = Content.of_columns({TEXT: self.content.whole(TEXT)}, {TEXT: "text"})
        with console.silenced():
            ignored = sorted(set(planning.Planner(self.content, "").ignored(self.settings.ignore)))
        if self.content.columns.keys() == earlier.content.columns.keys() and ignored == before.get("ignore", []):
            self.left_out = before["left_out"]
            self.plan |= {"columns": [dict(plan) for plan in before["columns"]], "left_out": self.left_out}
            self.arrays = dict(earlier.encoder) if len(earlier) == len(self.data) else {}

    def columns(self) -> Rows:
        assert self.content
        if "columns" not in self.plan:
            self.plan |= {"columns": self._plan_columns(self.content), "left_out": self.left_out, "version": _VERSION}
        if not self.like:
            self._announce(self.content, [plan for plan in self.plan["columns"] if plan["kind"] == "text"])
        columns = encoding.Columns(self.content, self.reading.source, self.reading.where)
        return columns.encode(self.plan["columns"], self._text_features)

    def _plan_columns(self, content: Content) -> list[planning.Plan]:
        source, text = self.reading.source, self.settings.columns.get("text", TEXT)
        planner = planning.Planner(content, source, keep_numbers=bool(self.like) or not self.scale, text_header=text)
        plans, self.left_out = planner.choose(self.settings.ignore)
        if self.like and any(plan["kind"] != "number" or plan["gaps"] for plan in plans):
            raise InputError(f"The run learnt from arrays, so {source} must hold numbers only, with none missing.")
        if not plans:
            notes = [f"{some([name])}: {why}" for name, why in self.left_out.items() if why != planning.ASKED]
            raise InputError(". ".join([f"{source} has no column to learn from", *notes[:5]]) + ".")
        cells = {plan["name"]: planner.columns[plan["name"]] for plan in plans if plan["kind"] != "text"}
        identity = content.identity[np.arange(len(content.identity))]
        telling = {} if self.like else find_giveaways(cells, identity, self.data.labels.strata(), self.data.gold)
        if planner.text in [plan["name"] for plan in plans]:  # there is better to learn from
            self.left_out |= {name: f"it alone gives {what} away" for name, what in telling.items()}
            plans, telling = [plan for plan in plans if plan["name"] not in telling], {}
        planning.tell_left_out(self.left_out, source)
        warn_of_giveaways(telling)
        if not any(plan["kind"] == "text" for plan in plans) and self.settings.backbone:
            naming = console.setting("data.columns.text", "NAME")
            raise InputError(f"A backbone reads photographs or text, and {source} has neither. Try {naming}.")
        return planner.with_main_text(plans)

    def _announce(self, content: Content, plans: list[planning.Plan]) -> None:
        if not plans or self.settings.backbone:  # a backbone makes its own forecast, as it knows what its cache holds
            return
        texts = [text for column in encoding.Columns(content, "", str).planned(plans) for text in set(column.tolist())]
        characters = sum(len(str(text)) for text in texts)
        seconds = _NGRAM_SECONDS + _SECONDS_PER_CHARACTER * (characters + 1.5 * min(characters, _FIT_CHARACTERS))
        if seconds > 1.5 * _NGRAM_SECONDS:
            console.say(f"Features of {len(texts):,} texts: expect roughly {duration(seconds)}.")

    def photos(self) -> Rows:
        raw, problems = unscaled(self.data.x), Problems()
        pictures = model_input(raw, True, self.reading.source, Problems())
        if pictures.shape[3] > 4:
            problems.add(f"A backbone reads images of 1 to 4 channels; {self.reading.source} has {pictures.shape[3]}.")
        problems.raise_if_any()
        own = {"dtype": dtype_of(raw).kind, "offset": pictures.scaling.offset, "unit": pictures.scaling.unit}
        if (units := self.plan.setdefault("pixels", own))["dtype"] == own["dtype"] == "f":
            scaling = dataclasses.replace(pictures.scaling, offset=units["offset"], unit=units["unit"])
            pictures = ScaledRows(raw, scaling)
        self.content = Content(pictures, pictures=pictures)
        backbone = self._backbone("photos")
        if isinstance(raw, Pictures):
            return backbone.embed(raw.keys(), raw.photo)
        if self.reading.photo and self.data.keys is not None:
            return backbone.embed(self.data.keys.tolist(), self.reading.photo)

        def in_bytes(block: np.ndarray) -> np.ndarray:
            return np.rint(255 * block.clip(0, 1)).astype(np.uint8)

        shape = str(pictures.shape[1:]).encode()
        keys = [key_of(shape + one.tobytes()) for block in blocks_of(pictures) for one in in_bytes(block)]
        return backbone.embed(keys, lambda row: in_bytes(pictures[np.array([row])])[0])

    def _backbone(self, reads: str) -> Backbone:
        if self.like:
            known = Backbone(**self.plan["backbone"])
            return known.again(known.name if self.settings.backbone in ("", "auto") else self.settings.backbone)
        backbone = Backbone.find(reads, self.settings.backbone)
        self.plan["backbone"] = vars(backbone)
        return backbone

    def _text_features(self, number: int, texts: Column) -> np.ndarray:
        if "backbone" in self.plan if self.like else self.settings.backbone:
            keys = [key_of(text.encode("utf-8", "replace")) for text in texts.tolist()]
            return self._backbone("texts").embed(keys, lambda row: texts[row].encode("utf-8", "replace").decode())
        from keras_selfish.data.ngrams import Ngrams

        name, plan, features = f"ngrams-{number}", self.plan["columns"][number], None
        if not within(name, self.arrays):
            alone = len(self.plan["columns"]) == 1
            ngrams, features = Ngrams.fit_embed(
                texts, width=_TEXT_ALONE if alone or "main" in plan else _TEXT_AMONG_OTHERS
            )
            if alone and not len(ngrams.buckets):
                raise InputError(f"No two texts of {self.reading.source} share a word or a part of one to learn from.")
            self.arrays |= nest(name, ngrams.to_arrays())
            _mention_backbone("text")
        ngrams = Ngrams.from_arrays(within(name, self.arrays))
        known = ngrams.familiarity(texts[:: 1 + len(texts) // _TEXT_SAMPLE])
        if not self.like:
            plan["familiarity"] = float(np.median(known)) if len(known) else 0.0
        elif len(known) and (share := np.mean(known < plan["familiarity"] / 3)) >= _NOTABLE_SHARE:
            console.warn(
                f"{share:.0%} of the new texts are unlike those that the run learnt from: few of their words are "
                "known, as in another language. Their labels and confidences may be wrong."
            )
        return ngrams.embed(texts) if features is None else features


def _may_be_photos(x: Rows) -> bool:
    return x.shape[3] == 3 and min(x.shape[1:3]) >= _PHOTO_SIDE and dtype_of(unscaled(x)).kind == "u"


def _mention_backbone(what: str) -> None:
    flag = console.worded("--backbone auto", 'backbone="auto"')
    console.say(f"For {what}, a pretrained network often repairs more: {flag} downloads one and uses it.")

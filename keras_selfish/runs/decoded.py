"""A Dataset in a folder, which can be moved and needs none of the original files."""

from pathlib import Path

from keras_selfish import files
from keras_selfish.data import storage
from keras_selfish.data.content import Content
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.poll import CROWD, Poll
from keras_selfish.data.problems import reading
from keras_selfish.labels.base import Labels
from keras_selfish.labels.kinds import KINDS

MARKER = "dataset.json"
ARRAYS = "dataset.npz"
_COLUMNS = ("ids", "gold", "groups", "reviewed")


def save(dataset: Dataset[Labels], folder: Path) -> None:
    entry, arrays = dataset.labels.save(folder)
    arrays |= {} if dataset.keys is None else {"keys": dataset.keys}
    arrays |= files.nest("encoder", dataset.encoder)
    arrays |= files.nest("poll", dataset.poll.arrays()) if dataset.poll else {}
    if dataset.content:
        entry["content"] = dataset.content.save(folder)
    files.write_arrays(folder / ARRAYS, arrays | {name: getattr(dataset, name) for name in _COLUMNS})
    entry |= {"kind": dataset.labels.kind, "channels": dataset.channels, "decoding": dataset.decoding}
    if dataset.pred_probs is not None:
        entry["pred_probs"] = storage.save_rows(dataset.pred_probs, folder, "pred-probs")
    files.write_json(folder / MARKER, entry | {"x": storage.save_rows(dataset.x, folder, "x")})


def open_dataset(folder: Path) -> Dataset[Labels]:
    with reading(f"The decoded data in {folder}", "of this format"):
        entry, arrays = files.read_json(folder / MARKER), files.read_arrays(folder / ARRAYS)
        return Dataset(
            x=storage.open_rows(entry["x"], folder),
            labels=KINDS[entry["kind"]].open(entry, arrays, folder),
            channels=tuple(entry["channels"]),
            keys=arrays.get("keys"),
            pred_probs=storage.open_rows(entry["pred_probs"], folder) if "pred_probs" in entry else None,
            content=Content.open(entry["content"], folder) if "content" in entry else None,
            encoder=files.within("encoder", arrays),
            poll=Poll.from_arrays(files.within("poll", arrays)) if CROWD in entry["decoding"] else None,
            decoding=entry["decoding"],
            **{name: arrays[name] for name in _COLUMNS},
        )

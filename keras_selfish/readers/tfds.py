"""Data sets of TensorFlow Datasets."""

import io
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image

from keras_selfish import console, limits
from keras_selfish.data.problems import reading, some
from keras_selfish.data.tables.cells import value_text
from keras_selfish.errors import InputError
from keras_selfish.labels.class_names import MULTI_LABEL
from keras_selfish.readers import images
from keras_selfish.readers.streams import Stream
from keras_selfish.settings import DataSettings

_SIZE_SAMPLE = 200  # images of mixed sizes whose headers choose the size


def prepared(name: str, settings: DataSettings) -> Any:
    """The builder of a data set. The network is used only to fetch a known one that is not on the disk."""
    from tensorflow_datasets.core import download, naming, read_only_builder, registered

    folder = settings.tfds_dir or None
    try:
        parsed, options = naming.parse_builder_name_kwargs(name, data_dir=folder)
        if parsed.namespace:
            raise ValueError("community data sets are not supported")
        try:
            return read_only_builder.builder_from_files(name, data_dir=folder)
        except registered.DatasetNotFoundError:
            builder = registered.imported_builder_cls(parsed.name)(**options)
        console.say(f"Preparing tfds:{name} in {builder.data_dir}")
        builder.download_and_prepare(download_config=download.DownloadConfig(try_download_gcs=False))
    except registered.DatasetNotFoundError:
        raise InputError(f"tfds:{name} is not in the TFDS catalogue, nor prepared in data.tfds_dir") from None
    except Exception as error:
        raise InputError(f"tfds:{name} could not be prepared: {str(error)[:300]}") from error
    return builder


def open_tfds(name: str, settings: DataSettings) -> tuple[Stream, list[str]]:
    """The inputs, and the class name of each row."""
    import tensorflow_datasets as tfds

    builder, subject = prepared(name, settings), f"tfds:{name}"
    features, keys = builder.info.features, builder.info.supervised_keys or ("image", "label")
    if not all(isinstance(key, str) and key in features for key in keys[:2]):
        raise InputError(f"{subject} has no input and label; its features are {some(features.keys())}")
    x_key, y_key = keys[:2]
    x, y = features[x_key], features[y_key]
    if isinstance(y, tfds.features.Sequence) or y.shape != ():
        raise InputError(f"{subject} does not have one label to a row; {MULTI_LABEL}")
    is_image = isinstance(x, tfds.features.Image)
    try:
        limits.check_count(subject, builder.info.splits[settings.tfds_split].num_examples, limits.MAX_ROWS, "rows")
    except (KeyError, ValueError, AssertionError):
        raise InputError(
            f"data.tfds_split is {settings.tfds_split!r}, but {subject} has {some(builder.info.splits)}"
        ) from None

    def column(key: str, decode: bool = True) -> Iterator[Any]:
        with reading(subject, "a TFDS data set"):
            rows = builder.as_dataset(
                split=settings.tfds_split,
                decoders={x_key: tfds.decode.SkipDecoding()} if is_image and not decode else None,
                read_config=tfds.ReadConfig(try_autocache=False),
            )
            yield from rows.map(lambda row: row[key]).as_numpy_iterator()

    names = y.names if isinstance(y, tfds.features.ClassLabel) else None
    labels = [(names[label] if label >= 0 else "") if names else value_text(label) for label in column(y_key, False)]
    if not is_image:
        if getattr(x, "shape", None) is None or not isinstance(x.shape, tuple) or None in x.shape:
            raise InputError(f"The input of {subject} is neither an image nor a vector of fixed size")
        return Stream(
            subject, (len(labels), *x.shape), np.dtype(x.np_dtype), lambda: (row[None] for row in column(x_key))
        ), labels
    if x.np_dtype != np.uint8 or x.shape[-1] not in (1, 3, 4):
        raise InputError(f"The images of {subject} must be 8-bit, with 1, 3 or 4 channels")
    with reading(subject, "a TFDS data set"):
        sizes = [Image.open(io.BytesIO(row)).size for row in itertools.islice(column(x_key, False), _SIZE_SAMPLE)]
    found = np.array([(height, width, x.shape[-1] > 1, False) for width, height in sizes]).reshape(-1, 4)
    layout = images.choose_layout(found, settings.image_size)

    def blocks() -> Iterator[np.ndarray]:
        for pixels in column(x_key):
            yield images.fit(Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels), layout)[None]

    return Stream(subject, (len(labels), *layout.shape), layout.dtype, blocks), labels

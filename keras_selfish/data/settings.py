"""The `[data]` section of a config."""

from dataclasses import dataclass, field

from keras_selfish.data import limits
from keras_selfish.errors import InputError

COLUMNS = ("id", "file", "label", "gold", "object", "science", "template", "target", "x", "y", "ra", "dec")


@dataclass(frozen=True)
class DataSettings:
    # Gold rows of sources that cannot mark them: the last N rows of IDX and TFDS, a stratified draw from class
    # folders. -1 is 15% of the rows (the paper's 9,000 of MNIST), or none when there is a `gold_table`.
    gold_rows: int = -1
    gold_table: str = ""  # a second table, of gold rows
    columns: dict[str, str] = field(default_factory=dict)  # our name -> the header in the user's table
    encoding: str = ""  # of tables that are not Unicode; empty is Windows-1252, with a warning
    pixel_origin: int = 0  # the x and y of the first pixel
    image_size: int = 0  # class images are resized to a square of this side; 0 chooses from the images
    tfds_dir: str = ""  # empty is TFDS's own default
    tfds_split: str = "train"
    max_rows: int = 0  # keep only the first N rows that are not gold; 0 keeps all

    def __post_init__(self) -> None:
        ranges = {
            "gold_rows": (-1, limits.MAX_ROWS),
            "pixel_origin": (0, 1),
            "image_size": (0, limits.MAX_MODEL_SIDE),
            "max_rows": (0, limits.MAX_ROWS),
        }
        for name, (low, high) in ranges.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"data.{name} must be from {low} to {high:,}; received {getattr(self, name)}")
        for name in self.columns:
            if name not in COLUMNS:
                raise InputError(f"data.columns.{name} is not a column that is read; they are {', '.join(COLUMNS)}")
        if self.encoding:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"data.encoding must name a code page, such as cp1251: {self.encoding!r}") from None

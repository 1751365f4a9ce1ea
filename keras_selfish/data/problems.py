"""Collects what is wrong with an input, so that the user hears all of it at once."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from keras_selfish.errors import InputError

SHOWN_PER_KIND = 5
SHOWN_KINDS = 30
_PARTICULARS = re.compile(r"'[^']*'|\S*[\d/\\.]\S*")


class Problems:
    """Messages that differ only in numbers, paths and quoted values are of one kind, which is shortened if long."""

    def __init__(self) -> None:
        self._shown: dict[str, list[str]] = {}
        self._counts: Counter[str] = Counter()
        self._raised: InputError | None = None

    def add(self, message: str, kind: str = "") -> None:
        kind = kind or " ".join(_PARTICULARS.sub("", message[:1000]).split())
        shown = self._shown.setdefault(kind, [])
        if message not in shown:
            self._counts[kind] += 1
            if len(shown) < SHOWN_PER_KIND:
                shown.append(message)

    @contextmanager
    def catching(self, where: str = "") -> Iterator[None]:
        """Note an InputError from the block, and go on after it."""
        try:
            yield
        except InputError as error:
            if error is not self._raised:
                self.add(f"{where}: {error}" if where else str(error))

    def __len__(self) -> int:
        return self._counts.total()

    def raise_if_any(self) -> None:
        if not self:
            return
        lines = []
        for kind in list(self._shown)[:SHOWN_KINDS]:
            lines += self._shown[kind]
            if hidden := self._counts[kind] - len(self._shown[kind]):
                lines.append(f"... and {hidden:,} more like that")
        if others := sum(self._counts[kind] for kind in list(self._shown)[SHOWN_KINDS:]):
            lines.append(f"... and {others:,} others")
        self._raised = InputError(lines[0] if len(self) == 1 else "\n  ".join([f"{len(self):,} problems:", *lines]))
        raise self._raised


def quoted(text: str) -> str:
    """A user's value as it is shown in a message: short, with control characters spelled out."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(values: Iterable[object], count: int = 5) -> str:
    """The first few values, for a message."""
    texts = [str(value) for value in values]
    more = f" and {len(texts) - count:,} more" if len(texts) > count else ""
    return ", ".join(map(quoted, texts[:count])) + more


@contextmanager
def reading(subject: object, form: str) -> Iterator[None]:
    """Turn whatever another library's parser raises on a damaged file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{subject} is missing") from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{subject} cannot be opened: {error.strerror}") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{subject} is torn, or is not {form} ({cause})") from error

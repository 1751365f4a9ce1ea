"""Texts in any script to feature vectors, with nothing to download: TF-IDF of n-grams, reduced by SVD."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import sparse
from sklearn.feature_extraction import FeatureHasher
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

WIDTH = 384
_BUCKETS = 2**23  # for words, and as many again for pieces of words
_KEPT_WORDS, _KEPT_PIECES = 12_000, 20_000
_PIECE_LENGTHS = (3, 4, 5)
_FIT_TEXTS, _FIT_CHARACTERS = 20_000, 10_000_000
_MOST_CHARACTERS = 20_000  # of one text
_CHUNK = 2048
_UNSPACED = re.compile("([\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff])")  # kana and ideographs
Texts = Sequence[str] | np.ndarray


@dataclass(frozen=True)
class Ngrams:
    """A fitted featuriser. It never sees labels, and its state is at most 13 MB of plain arrays."""

    buckets: np.ndarray  # (V,) the hashes that are kept, ascending
    rarity: np.ndarray  # (V,) inverse document frequency
    directions: np.ndarray  # (V, width) int8
    scales: np.ndarray  # (width,)

    @classmethod
    def fit(cls, texts: Texts, seed: int = 0, width: int = WIDTH) -> "Ngrams":
        """Learn from a sample of bounded size."""
        order = np.random.default_rng(seed).permutation(len(texts))[:_FIT_TEXTS]
        lengths = np.cumsum([min(len(texts[row]), _MOST_CHARACTERS) for row in order])
        counts = _count([texts[row] for row in order[lengths <= _FIT_CHARACTERS]])
        seen, frequency = np.unique(counts.indices, return_counts=True)
        kinds = ((seen < _BUCKETS, _KEPT_WORDS), (seen >= _BUCKETS, _KEPT_PIECES))
        common = [np.flatnonzero(kind & (frequency > 1)) for kind, _ in kinds]
        best = [
            at[np.argsort(-frequency[at], kind="stable")[:most]] for at, (_, most) in zip(common, kinds, strict=True)
        ]
        kept = np.sort(np.concatenate(best))
        if not len(kept):  # no two texts share anything
            return cls(seen[kept], np.empty(0, np.float32), np.empty((0, 1), np.int8), np.ones(1, np.float32))
        rarity = (1 + np.log((1 + counts.shape[0]) / (1 + frequency[kept]))).astype(np.float32)
        weighted = _weigh(counts, seen[kept], rarity)
        _, strengths, directions = randomized_svd(weighted, min(width, *weighted.shape), n_iter=3, random_state=seed)
        # Topics that many texts share count for more than they do in plain TF-IDF.
        steps = np.abs(directions).max(axis=1) / 127
        scales = (steps * strengths / strengths.mean()).astype(np.float32)
        return cls(seen[kept], rarity, np.ascontiguousarray(np.round(directions.T / steps), np.int8), scales)

    @property
    def width(self) -> int:
        return len(self.scales)

    def embed(self, texts: Texts) -> np.ndarray:
        """(N, width) features of unit length. All zero for a text with no known n-gram."""
        features, directions = np.zeros((len(texts), self.width), np.float32), self.directions * self.scales
        for start in range(0, len(texts) if len(self.buckets) else 0, _CHUNK):
            weighted = _weigh(_count(texts[start : start + _CHUNK]), self.buckets, self.rarity)
            features[start : start + _CHUNK] = normalize(weighted @ directions)
        return features

    def familiarity(self, texts: Texts) -> np.ndarray:
        """For each text that has any, the share of its pieces of words that are known."""
        counts = _count(texts)
        counts.data *= counts.indices >= _BUCKETS
        known, total = counts[:, self.buckets].sum(axis=1), counts.sum(axis=1)
        return np.asarray(known[total > 0] / total[total > 0])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Ngrams":
        return cls(**arrays)


def words_of(text: str) -> list[str]:
    """Runs of letters, marks and digits. An ideograph, a kana or a symbol such as an emoji stands alone."""
    plain = unicodedata.normalize("NFKC", str(text)[:_MOST_CHARACTERS]).casefold()
    return "".join(map(_spaced, plain)).split()


@cache
def _spaced(character: str) -> str:
    kind = unicodedata.category(character)[0]
    if kind == "S" or character in "?!" or _UNSPACED.match(character):
        return f" {character} "
    return character if kind in "LMN" else " "


def _count(texts: Texts) -> sparse.csr_array:
    """Words and pairs of words in the first half of the columns, and pieces of words in the second."""
    hasher = FeatureHasher(_BUCKETS, input_type="string", alternate_sign=False, dtype=np.float32)
    split = [words_of(text) for text in texts]
    words = hasher.transform([*row, *map(" ".join, pairwise(row))] for row in split)
    # Each distinct word is cut into pieces once.
    places = {"": 0}
    used = [places.setdefault(word, len(places)) for row in split for word in row]
    starts = np.cumsum([0, *map(len, split)])
    uses = sparse.csr_array((np.ones(len(used), np.float32), np.array(used, int), starts), (len(split), len(places)))
    return sparse.csr_array(sparse.hstack([words, uses @ hasher.transform(map(_pieces, places))], format="csr"))


def _pieces(word: str) -> list[str]:
    padded = f" {word} "
    return [padded[at : at + length] for length in _PIECE_LENGTHS for at in range(len(padded) - length + 1)]


def _weigh(counts: sparse.csr_array, buckets: np.ndarray, rarity: np.ndarray) -> sparse.csr_array:
    """TF-IDF of the kept buckets. Words and pieces each get unit length."""
    weighted = counts[:, buckets]
    weighted.data = (1 + np.log(weighted.data)) * rarity[weighted.indices]
    words = np.searchsorted(buckets, _BUCKETS)
    parts = [normalize(part) for part in (weighted[:, :words], weighted[:, words:]) if part.shape[1]]
    return sparse.hstack(parts, format="csr")

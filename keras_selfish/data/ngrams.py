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

from keras_selfish.data.content import distinct
from keras_selfish.data.svd import main_directions

WIDTH = 384
_BUCKETS = 2**23  # for words, and as many again for pieces of words
_KEPT_WORDS, _KEPT_PIECES = 12_000, 20_000
_PIECE_LENGTHS = (3, 4, 5)
_FIT_TEXTS, _FIT_CHARACTERS = 20_000, 10_000_000
_MOST_CHARACTERS = 20_000  # of one text
_STOCK_PHRASE = 3  # copies of a text, from which on its n-grams are kept although no other text has them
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
        return cls.fit_embed(texts, seed, width)[0]

    @classmethod
    def fit_embed(cls, texts: Texts, seed: int = 0, width: int = WIDTH) -> tuple["Ngrams", np.ndarray]:
        """Learn from a sample of bounded size, and give the features of all texts."""
        different, codes = distinct(np.array(texts, object))
        # So that neither the order of the rows nor their copies count.
        order = np.random.default_rng(seed).permutation(sorted(range(len(different)), key=different.__getitem__))
        lengths = np.cumsum([min(len(different[row]), _MOST_CHARACTERS) for row in order[:_FIT_TEXTS]])
        sample, rest = np.split(order, [(lengths <= _FIT_CHARACTERS).sum()])
        seen, counts = _count([different[row] for row in sample])
        frequency = np.bincount(counts.indices, minlength=len(seen))
        shared = (frequency > 1) | (counts.T @ (np.bincount(codes)[sample] >= _STOCK_PHRASE) > 0)
        kinds = ((seen < _BUCKETS, _KEPT_WORDS), (seen >= _BUCKETS, _KEPT_PIECES))
        common = [np.flatnonzero(kind & shared) for kind, _ in kinds]
        best = [
            at[np.argsort(-frequency[at], kind="stable")[:most]] for at, (_, most) in zip(common, kinds, strict=True)
        ]
        kept = np.sort(np.concatenate(best))
        if not len(kept):  # no two texts share anything
            fitted = cls(seen[kept], np.empty(0, np.float32), np.empty((0, 1), np.int8), np.ones(1, np.float32))
            return fitted, fitted.embed(texts)
        rarity = (1 + np.log((1 + counts.shape[0]) / (1 + frequency[kept]))).astype(np.float32)
        weighted = _weigh(seen, counts, seen[kept], rarity)
        strengths, directions = main_directions(weighted, width, seed)
        # Topics that many texts share count for more than they do in plain TF-IDF.
        steps = np.abs(directions).max(axis=0) / 127
        scales = (steps * strengths / strengths.mean()).astype(np.float32)
        fitted = cls(seen[kept], rarity, np.ascontiguousarray(np.round(directions / steps), np.int8), scales)
        features = np.empty((len(different), fitted.width), np.float32)
        features[sample] = _unit_rows(weighted @ (fitted.directions * scales))
        features[rest] = fitted.embed([different[row] for row in rest])
        return fitted, features[codes]

    @property
    def width(self) -> int:
        return len(self.scales)

    def embed(self, texts: Texts) -> np.ndarray:
        """(N, width) features of unit length. All zero for a text with no known n-gram."""
        features, directions = np.zeros((len(texts), self.width), np.float32), self.directions * self.scales
        for start in range(0, len(texts) if len(self.buckets) else 0, _CHUNK):
            weighted = _weigh(*_count(texts[start : start + _CHUNK]), self.buckets, self.rarity)
            features[start : start + _CHUNK] = _unit_rows(weighted @ directions)
        return features

    def familiarity(self, texts: Texts) -> np.ndarray:
        """For each text that has any, the share of its pieces of words that are known."""
        seen, counts = _count(texts)
        known, total = counts @ (np.isin(seen, self.buckets) & (seen >= _BUCKETS)), counts @ (seen >= _BUCKETS)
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


def _count(texts: Texts) -> tuple[np.ndarray, sparse.csr_array]:
    """The buckets that occur, and their counts. Words and pairs of words come first, and then pieces of words."""
    hasher = FeatureHasher(_BUCKETS, input_type="string", alternate_sign=False, dtype=np.float32)
    split = [words_of(text) for text in texts]
    word_buckets, words = _compact(hasher.transform([*row, *map(" ".join, pairwise(row))] for row in split))
    # Each distinct word is cut into pieces once.
    places = {"": 0}
    used = [places.setdefault(word, len(places)) for row in split for word in row]
    starts = np.cumsum([0, *map(len, split)])
    uses = sparse.csr_array((np.ones(len(used), np.float32), np.array(used, int), starts), (len(split), len(places)))
    piece_buckets, pieces = _compact(hasher.transform(map(_pieces, places)))
    counts = sparse.csr_array(sparse.hstack([words, uses @ pieces], format="csr"))
    return np.r_[word_buckets, piece_buckets + _BUCKETS], counts


def _compact(hashed: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """SciPy's products take time for every column, even an empty one."""
    buckets, places = np.unique(hashed.indices, return_inverse=True)
    return buckets, sparse.csr_array((hashed.data, places, hashed.indptr), (hashed.shape[0], len(buckets)))


def _pieces(word: str) -> list[str]:
    padded = f" {word} "
    return [padded[at : at + length] for length in _PIECE_LENGTHS for at in range(len(padded) - length + 1)]


def _weigh(seen: np.ndarray, counts: sparse.csr_array, buckets: np.ndarray, rarity: np.ndarray) -> sparse.csr_array:
    """TF-IDF of the kept buckets. Words and pieces each get unit length."""
    places = np.searchsorted(buckets, seen).clip(max=len(buckets) - 1)
    entries = counts.tocoo()
    kept = (buckets[places] == seen)[entries.col]
    rows, columns = entries.row[kept], places[entries.col[kept]]
    values = (1 + np.log(entries.data[kept])) * rarity[columns]
    parts = 2 * rows + (buckets >= _BUCKETS)[columns]
    values /= np.sqrt(np.bincount(parts, np.square(values)))[parts]
    starts = np.searchsorted(rows, np.arange(counts.shape[0] + 1))
    return sparse.csr_array((values, columns, starts), (counts.shape[0], len(buckets)))


def _unit_rows(values: np.ndarray) -> np.ndarray:
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30))

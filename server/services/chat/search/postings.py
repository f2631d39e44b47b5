"""An inverted index of some hundreds of texts, and their BM25 scores."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from server.services.chat.search.terms import Hashes, terms_of

Scores = NDArray[np.float64]

K1, B = 1.1, 0.7


class Postings:
    """For each term, the texts that hold it and how often. It never changes, so searches can share it."""

    def __init__(self, texts: Sequence[str]) -> None:
        """`texts` are in their searchable form, and fewer than 2 ** SPARE_BITS."""
        self.lengths = np.array([len(text) + 1 for text in texts], np.int32)
        text_at = np.repeat(np.arange(len(texts), dtype=np.uint64), self.lengths)
        found = np.concatenate([kind.hashes | text_at[kind.places] for kind in terms_of(" ".join(texts))])
        found.sort()
        bounds = _bounds(found)
        distinct = found[bounds[:-1]]
        self._counts = np.minimum(np.diff(bounds), 255).astype(np.uint8)
        self._texts = distinct.astype(np.uint16)
        hashes = distinct - self._texts
        self._bounds = _bounds(hashes).astype(np.int32)
        self._hashes = hashes[self._bounds[:-1]]
        self.size = sum(array.nbytes for array in vars(self).values())

    def _find(self, hashes: Hashes) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Where each term's postings begin, and how many it has."""
        if not len(self._hashes):
            return np.zeros(len(hashes), np.int32), np.zeros(len(hashes), np.int32)
        at = np.minimum(self._hashes.searchsorted(hashes), len(self._hashes) - 1)
        starts = self._bounds[at]
        return starts, (self._bounds[at + 1] - starts) * (self._hashes[at] == hashes)

    def frequencies(self, hashes: Hashes) -> NDArray[np.int32]:
        """How many texts hold each term."""
        return self._find(hashes)[1]

    def scores(self, hashes: Hashes, weights: Scores, usual_length: float) -> Scores:
        """Each text's BM25 score, for terms whose rarity is in their `weights` already."""
        starts, sizes = self._find(hashes)
        at = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        texts, counts = self._texts[at], self._counts[at]
        damping = K1 * (1 - B + B * self.lengths / usual_length)
        gains = np.repeat(weights, sizes) * counts / (counts + damping[texts])
        return np.bincount(texts, gains, len(self.lengths)).astype(np.float64)


def _bounds(ordered: Hashes) -> NDArray[np.intp]:
    """Where each run of equal values begins, and where the last ends."""
    is_bound = np.ones(len(ordered) + 1, np.bool_)
    is_bound[1:-1] = ordered[1:] != ordered[:-1]
    return np.flatnonzero(is_bound)

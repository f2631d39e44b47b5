"""The terms that texts are compared by: words, word beginnings, pairs of words, and runs of characters.

The runs find inflections, parts of compounds and words in scripts without spaces, with no dictionary.
A term is a 48-bit hash. They are computed on whole arrays, which is many times faster than word by word.
"""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from server.services.chat.search.spelling import HAN, HANGUL, HIRAGANA, KATAKANA, SOUTHEAST_ASIAN

Hashes = NDArray[np.uint64]

SPARE_BITS = 16
"""The low bits of a term, which are zero."""

_WORD_WEIGHT = 0.5
_BEGINNING_WEIGHT = 0.7
_PAIR_WEIGHT = 0.25
_SYLLABLE_WEIGHT = 1.0

_SPACE = ord(" ")
_BEGINNING_LETTERS = 5
_LONGEST_RUN = 4
_HEBREW_TO_SINHALA = "\u0590-\u0dff"
_ODD = np.uint64(0x9E3779B97F4A7C15)


def _by_character(default: int, values: dict[str, int]) -> NDArray[np.uint8]:
    """A value for each code point. All beyond the first plane share the last entry, and count as Han."""
    table = np.full(0x10001, default, np.uint8)
    for ranges, value in values.items():
        for first, last in re.findall("(.)-(.)", ranges):
            table[min(ord(first), 0x10000) : ord(last) + 1] = value
    return table


# The more a script says with one character, the shorter its runs.
_RUN_LENGTH = _by_character(
    _LONGEST_RUN, {SOUTHEAST_ASIAN + _HEBREW_TO_SINHALA: 3, HAN + HIRAGANA + KATAKANA + HANGUL: 2}
)
_IS_SYLLABLE = _by_character(0, {HAN + HANGUL: 1})


class Terms(NamedTuple):
    """The terms of one kind."""

    hashes: Hashes
    places: NDArray[np.intp]
    """Where in the text each begins."""
    weights: NDArray[np.float64] | float
    """What each counts for in a message."""


def terms_of(text: str) -> list[Terms]:
    """The terms of a text in its searchable form."""
    points = np.frombuffer(f" {text}{' ' * _LONGEST_RUN}".encode("utf-32-le"), np.uint32)
    codes, in_word, scripts = points.astype(np.uint64), points != _SPACE, np.minimum(points, 0x10000)
    edges = np.flatnonzero(in_word[1:] != in_word[:-1]) + 1
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    words, beginnings = _words(codes[in_word], lengths)
    pairs = _mixed(words[:-1])
    pairs += words[1:]
    syllables = np.flatnonzero(_IS_SYLLABLE[scripts])

    run_lengths = _RUN_LENGTH[scripts]
    # A run may begin with the space before its word, and end with the one after it.
    run_lengths[starts - 1] = of_words = run_lengths[starts]
    runs, run_places = _runs(codes, in_word, run_lengths)
    # A long word has many runs, and must not outweigh a short one by as much. Where runs are shorter, a
    # "word" may be a whole sentence.
    counted = np.select([of_words == _LONGEST_RUN, of_words == 3], [lengths, np.minimum(lengths, 4)], 1)
    weight_at = np.zeros(len(points))
    weight_at[in_word] = np.repeat(counted**-0.3, lengths)

    kinds = [
        Terms(words, starts, _WORD_WEIGHT),
        Terms(beginnings, starts, _BEGINNING_WEIGHT),
        Terms(pairs, starts[:-1], _PAIR_WEIGHT),
        Terms(codes[syllables], syllables, _SYLLABLE_WEIGHT),
        Terms(runs, run_places, weight_at[run_places]),
    ]
    return [
        Terms(_finished(hashes, kind), places - 1, weights)
        for kind, (hashes, places, weights) in enumerate(kinds)
    ]


def _words(letters: Hashes, lengths: NDArray[np.intp]) -> tuple[Hashes, Hashes]:
    """The hash of each word and of its beginning: the sum of its letters', each mixed with its position."""
    firsts = np.cumsum(lengths) - lengths
    places = (np.arange(len(letters)) - np.repeat(firsts, lengths)).astype(np.uint64)
    sums = np.zeros(len(letters) + 1, np.uint64)
    np.cumsum(_mixed(letters + (places << 21)), out=sums[1:])
    whole, beginning = (sums[firsts + each] for each in (lengths, np.minimum(lengths, _BEGINNING_LETTERS)))
    return whole - sums[firsts], beginning - sums[firsts]


def _runs(
    codes: Hashes, in_word: NDArray[np.bool_], run_lengths: NDArray[np.uint8]
) -> tuple[Hashes, NDArray[np.intp]]:
    """The hash of each run that lies within one word, and the position of its first letter."""
    count = len(codes) - _LONGEST_RUN
    hashes, wanted = codes[:count], run_lengths[:count]
    is_whole = in_word[:count] | in_word[1 : count + 1]
    for step in range(1, _LONGEST_RUN):
        hashes = np.where(step < wanted, hashes * _ODD + codes[step : count + step], hashes)
        is_whole &= in_word[step : count + step] | (step >= wanted - 1)
    places = np.flatnonzero(is_whole)
    return hashes[places], places + ~in_word[places]


def _finished(hashes: Hashes, kind: int) -> Hashes:
    hashes = _mixed(hashes + np.uint64(kind << 56))
    hashes >>= SPARE_BITS
    hashes <<= SPARE_BITS
    return hashes


def _mixed(values: Hashes) -> Hashes:
    values = values * _ODD
    values ^= values >> 29
    values *= _ODD
    values ^= values >> 32
    return values

"""Which words of a message are function words, such as "what", "is" and "the".

A persona's own statistics cannot tell: one short source has none, and question words are rare in any.
"""

import re
from collections.abc import Set
from pathlib import Path

from server.services.chat.search.spelling import bare, spelled

_WITHOUT_SPACES = ("zh", "ja", "th", "lo", "km", "my")
_ENOUGH_TO_TELL = 2
_AFTER_LATIN = "\u0370"


def _read() -> dict[str, frozenset[str]]:
    lines = Path(__file__).with_suffix(".txt").read_text("utf-8").splitlines()
    rows = (line.split(" ", 1) for line in lines if not line.startswith("#"))
    # With and without accents, since people type both.
    return {name: frozenset(f"{spelled(words)} {bare(spelled(words))}".split()) for name, words in rows}


_LISTS = _read()
_LATIN = [words for words in _LISTS.values() if min(words) < _AFTER_LATIN]
_OTHERS = frozenset[str]().union(*(words for words in _LISTS.values() if words not in _LATIN))
_UNSPACED = sorted((word for name in _WITHOUT_SPACES for word in _LISTS[name]), key=len, reverse=True)

UNSPACED_FUNCTION_WORDS = re.compile("|".join(_UNSPACED))


def function_words(message: Set[str], sources: Set[str]) -> set[str]:
    """The function words among the spelled words of a message. `sources` are those of its best passages.

    Languages in the Latin script disagree: "war", "die" and "hat" are subjects in English and not in
    German. So only the lists of the message's language and of the sources' language apply.
    """
    found = {word for word in message if word in _OTHERS or bare(word) in _OTHERS}
    of_sources = max(_LATIN, key=lambda words: len(words & sources))
    if len(of_sources & sources) < _ENOUGH_TO_TELL:
        of_sources = _LISTS["en"]
    of_message = max([of_sources, *_LATIN], key=lambda words: len(words & message))
    if len(of_message & message) >= _ENOUGH_TO_TELL:
        found |= of_message & message
    return found | (of_sources & message)

"""Which words of a message are function words, such as "what", "is" and "the".

A persona's own statistics cannot tell: one short source has none, and question words are rare in any.

Each passage is read in its own language, so `hat` is a subject for an English passage and not for a German
one. A function word is a subject if both texts write it with capitals, as in `in May` or `the US`.
"""

import re
from collections.abc import Set
from pathlib import Path

from server.services.chat.search.spelling import INSIDE_A_SYLLABLE, bare, is_vietnamese, spelled

Language = frozenset[str]
"""The function words of a language in the Latin script.

Languages disagree: "war", "die" and "hat" are subjects in English and not in German.
"""

_WITHOUT_SPACES = ("zh", "ja", "th", "lo", "km", "my")
_ENOUGH_TO_TELL = 2
_AFTER_LATIN = "\u0370"
_WORD = re.compile(r"\w+")
_THREE_WORDS = re.compile(r"\b(\w+) (?=(\w+) ?(\w*))")
_WONT = re.compile(r"\bwon\W?t\b", re.IGNORECASE)
_NEVER_A_NAME = re.compile("The|OK|Sie|Ihnen|Ihr(e[mnr]?)?|Usted|Lei|Anda")


def _read() -> dict[str, frozenset[str]]:
    lines = Path(__file__).with_suffix(".txt").read_text("utf-8").splitlines()
    rows = (line.split(" ", 1) for line in lines if not line.startswith("#"))
    return {name: frozenset(spelled(words).split()) for name, words in rows}


_ACCENTED = _read()
# With and without accents, since people type both.
_LISTS = {name: words.union(map(bare, words)) for name, words in _ACCENTED.items()}
_LATIN = [words for words in _LISTS.values() if min(words) < _AFTER_LATIN]
_OTHERS = frozenset[str]().union(*(words for words in _LISTS.values() if words not in _LATIN))
_UNSPACED = sorted((word for name in _WITHOUT_SPACES for word in _LISTS[name]), key=len, reverse=True)

ENGLISH = _LISTS["en"]
ASKING_VERBS = frozenset(
    spelled(
        "take takes cost costs dauert dauern kostet kosten tarda tardan cuesta cuestan prend coûte coûtent "
        "durează costă sürer занимает стоит διαρκεί κοστίζει"
    ).split()
)
"""Verbs as in "how long does it take" and "what does it cost". They are seldom a message's main subject."""
UNSPACED_FUNCTION_WORDS = re.compile(
    f"(?=[{''.join(sorted({word[0] for word in _UNSPACED}))}])"
    f"(?!{INSIDE_A_SYLLABLE})(?:{'|'.join(_UNSPACED)})(?!{INSIDE_A_SYLLABLE})"
)


def _likeliest(words: Set[str], otherwise: Language) -> Language:
    likeliest = max([otherwise, *_LATIN], key=lambda language: len(language & words))
    return likeliest if len(likeliest & words) >= _ENOUGH_TO_TELL else otherwise


class FunctionWords:
    """The function words of one message. They depend on the text that it is compared with."""

    def __init__(self, message: str, words: str) -> None:
        """`words` is the spelled message."""
        self._words = set(words.split())
        self._always = {word for word in self._words if word in _OTHERS or bare(word) in _OTHERS}
        if _WONT.search(message):
            self._always |= {"won", "wont"}
        if is_vietnamese(words):
            # Where accents are typed, "thi" is an exam and not "thì".
            self._words -= _LISTS["vi"] - _ACCENTED["vi"] - ENGLISH
        self._names = _names(message)

    def language_of(self, words: Set[str], otherwise: Language) -> Language:
        """Return the language of a text's spelled `words`.

        The message counts too: "War was declared" looks German.
        """
        return _likeliest(self._words | words, otherwise)

    def beside(self, text: str, words: Set[str], language: Language) -> frozenset[str]:
        """The function words, for a text with these spelled `words`."""
        found = self._words & language
        # Only words that the text's language does not explain show that the message is in another.
        other = _likeliest(self._words - found - words, language)
        if len(other & self._words) > len(found):
            found |= other & self._words
        names = self._names and self._names.intersection(_WORD.findall(text))
        return frozenset(self._always | found).difference(map(spelled, names))


def _names(message: str) -> set[str]:
    """The words whose capitals make a name of them: "in May", "the US"."""
    words = _WORD.findall(message)
    # Beside another capital it is part of a title, as in "The Hobbit".
    names = {
        word
        for before, word, after in _THREE_WORDS.findall(message)
        if before.islower() and word.istitle() and not after.istitle()
    }
    if len(words) == 1 or not message.isupper():
        names.update(filter(str.isupper, words))
    return {name for name in names if len(name) > 1 and not _NEVER_A_NAME.fullmatch(name)}

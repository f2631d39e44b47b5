"""One spelling for the many ways to write a word, so that a message and a passage can be compared."""

import re
import unicodedata
from collections.abc import Callable

HAN = "\u3005-\u3007\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
HIRAGANA = "\u3041-\u309f"
KATAKANA = "\u30a1-\u30ff\u31f0-\u31ff"
HANGUL = "\uac00-\ud7a3"
SOUTHEAST_ASIAN = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"
"""Thai, Lao, Burmese and Khmer: alphabets that are written without spaces between words."""
INSIDE_A_SYLLABLE = (
    "(?:(?<=[\u0e31\u0e40-\u0e44\u0ec0-\u0ec4])|(?=[\u0e30-\u0e3a\u0e47-\u0e4e\u0eb0-\u0ebc]))"
)
"""Matches where no Thai or Lao word can begin or end: between a consonant and its vowel or mark."""

_RUNS = re.compile(f"([{HAN}{HIRAGANA}{KATAKANA}]+|[{HANGUL}]+|[{SOUTHEAST_ASIAN}]+)")
# Accents, Hebrew and Arabic vowel points, the Arabic stretch, the nukta, and variation selectors.
_OPTIONAL_MARKS = re.compile(
    "[\u0300-\u036f\u0591-\u05c7\u0610-\u061a\u0640\u064b-\u065f\u0670\u093c\ufe00-\ufe0f]"
)
_ARABIC_ARTICLE = re.compile(r"(?<!\S)(?:[وف]?[بك]?ال|[وف]?لل)(?=\S\S)")
_NOT_HAN = re.compile("[^\u4e00-\u9fff]+")
_VIETNAMESE = re.compile("[\u1ea0-\u1ef9ơư]")
_PLAIN_LETTERS = {
    **dict(zip("\u0131đłøðħæœ", [*"idlodh", "ae", "oe"], strict=True)),
    # Arabic and Persian variants of alef, yeh, heh and kaf, Hebrew final letters, and the candrabindu.
    **dict(zip("\u0671\u0649\u06cc\u0629\u06a9", "\u0627\u064a\u064a\u0647\u0643", strict=True)),
    **dict(zip("\u05da\u05dd\u05df\u05e3\u05e5", "\u05db\u05de\u05e0\u05e4\u05e6", strict=True)),
    "\u0901": "\u0902",
}
_NORMALIZED_TOGETHER = 1250
_REMEMBERED_CHARACTERS = 50_000


class _Table(dict[int, str]):
    """A table for `str.translate` that works out each character when it first meets it."""

    def __init__(self, replace: Callable[[str], str]) -> None:
        self._replace = replace

    def __missing__(self, code: int) -> str:
        if len(self) > _REMEMBERED_CHARACTERS:
            self.clear()
        self[code] = replacement = self._replace(chr(code))
        return replacement

    def apply(self, text: str) -> str:
        # Han characters never change, and are so many that looking them up is slow.
        return _NOT_HAN.sub(lambda found: found[0].translate(self), text)


def _as_spelled(character: str) -> str:
    category = unicodedata.category(character)
    if category == "Nd":
        return str(unicodedata.decimal(character))
    # Not `\w`, which would cut Hindi and Thai words at each vowel sign.
    if category[0] not in "LMN":
        return "" if category == "Cf" else " "
    return _OPTIONAL_MARKS.sub("", unicodedata.normalize("NFC", character.casefold()))


def _as_bare(character: str) -> str:
    letters = _OPTIONAL_MARKS.sub("", unicodedata.normalize("NFD", character))
    return _PLAIN_LETTERS.get(letters) or unicodedata.normalize("NFC", letters)


_SPELLED, _BARE = _Table(_as_spelled), _Table(_as_bare)


def spelled(text: str) -> str:
    """The words of `text` in lower case, with their accents, and spaces for everything else.

    A run of a script that has no spaces counts as one word.
    """
    if text.isascii():
        return text.translate(_SPELLED)
    # In pieces, because normalizing takes quadratic time on a long run of marks. A ligature can stand for
    # 18 letters, so the length is cut too.
    pieces = (text[at : at + _NORMALIZED_TOGETHER] for at in range(0, len(text), _NORMALIZED_TOGETHER))
    normal = "".join(unicodedata.normalize("NFKC", piece) for piece in pieces)[: 2 * len(text) + 32]
    return " ".join(_RUNS.split(_SPELLED.apply(normal)))


def bare(words: str) -> str:
    """Spelled words without their accents, or the Arabic article."""
    if words.isascii():
        return words
    words = _BARE.apply(words)
    return _ARABIC_ARTICLE.sub("", words) if "ل" in words else words


def is_vietnamese(words: str) -> bool:
    """Its accents tell most of its words apart, so they count wherever both sides have typed them."""
    return not words.isascii() and _VIETNAMESE.search(words) is not None


def searchable(text: str) -> str:
    """The form of `text` that is indexed."""
    words = spelled(text)
    return f"{bare(words)} {words}" if is_vietnamese(words) else bare(words)

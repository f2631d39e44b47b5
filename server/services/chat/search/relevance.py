"""Whether a passage touches a message at all. A score cannot say: nearly any two texts share some letters."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Set
from typing import TypeVar

from server.services.chat.search.function_words import UNSPACED_FUNCTION_WORDS
from server.services.chat.search.spelling import (
    HAN,
    HANGUL,
    HIRAGANA,
    INSIDE_A_SYLLABLE,
    KATAKANA,
    SOUTHEAST_ASIAN,
    bare,
    is_vietnamese,
)

T = TypeVar("T")

FEW_SUBJECTS = 3
"""Of a message with up to so many subjects, any one is enough."""
SHORT_PASSAGE_WORDS = 40

_UNSPACED = re.compile(f"[{HAN}{HIRAGANA}{KATAKANA}{SOUTHEAST_ASIAN}]")
_KOREAN = re.compile(f"[{HANGUL}]")
_KOREAN_PARTICLE = re.compile("(?<=.)(?:에서|으로|에는|[은는이가을를의에도로와과만])$")
_PIECES = re.compile(f"([{HAN}]+)|([{KATAKANA}]+)|([{SOUTHEAST_ASIAN}]+)")
_LETTERS_OF_A_WORD = (2, 4, 5)
"""How many characters in a row make a word, for each group of _PIECES."""
_HIRAGANA_WORD = re.compile(f"([{HIRAGANA}]{{2,}}?)(?:[はがをの]|って|とは|について|$)")
_HIRAGANA_NOUN = re.compile(
    f"(?:^|(?<=[はがをの]))(?![こそあど][のれこちんな])((?:(?![はがをの])[{HIRAGANA}]){{3,12}})"
    "(?<![にでとてるたいすら])(?=[はがをの])"
)
"""Between particles, and neither a pronoun nor with the ending of a verb."""
_PARTICLE = re.compile("[的了是吗嗎呢はがをのにでとも]")
_FIRST_LETTERS = re.compile(rf"(?:\w\W*){{3,5}}?(?!\W|{INSIDE_A_SYLLABLE})")
_LAST_LETTERS = re.compile(rf".*(?!{INSIDE_A_SYLLABLE})((?:\w\W*){{3,5}})$")
"""Three letters with their marks, or as many more as make whole syllables."""
_DIGITS = re.compile(r"\d+")
_SHORT_ENDING = re.compile(r"(?<=...)(?:ie[sd]|ing|e[sdnr]?|[saoiy])$")
# These bound the work. In the middle of a long message, only the very same word counts.
_LONGEST_WORD = 40
_WORDS_AT_EACH_END = 30
_PARTS_AT_EACH_END = 150
_FORMS_OF_A_BEGINNING = 16


class Subjects:
    """What a message is about: its words but for the function words. All texts are given spelled."""

    def __init__(self, words: str, function_words: Set[str]) -> None:
        wanted = [word for word in dict.fromkeys(words.split()) if word not in function_words]
        runs = [word for word in wanted if _UNSPACED.match(word)]
        self._words = [word for word in wanted if not _UNSPACED.match(word)]
        self._bare_words = set(bare(" ".join(self._words)).split())
        self._at_ends = {bare(word) for word in _ends(self._words, _WORDS_AT_EACH_END)}
        self._accented = set(self._words)
        self._is_vietnamese = is_vietnamese(words)
        self._parts = _ends([part for run in runs for part in _parts(run)], _PARTS_AT_EACH_END)
        if self._words or any(len(part[0]) > 1 for part in self._parts):
            # What a function word leaves of a longer word says too little alone.
            self._parts = [part[1:] if len(part[0]) == 1 and part[1:] else part for part in self._parts]
        if not self._parts and not self._words:
            # Hiragana is mostly grammar, so a short word of it counts only where there is nothing else.
            found = map(_HIRAGANA_WORD.match, _ends(runs, _PARTS_AT_EACH_END))
            self._parts = [[each[1]] for each in found if each]
        # Numbers and codes narrow a question down, and do not make it one about more things.
        self._count = len(self._parts) + sum(not _DIGITS.search(word) for word in self._words)

    def are_beyond_chance_in(self, title: str, text: str) -> bool:
        """One word of many, mentioned once in passing in a long passage, is taken for chance."""
        words = f"{title} {text}"
        is_short = len(words.split()) + len(_UNSPACED.findall(words)) / 2 <= SHORT_PASSAGE_WORDS
        # Vietnamese writes a space after each syllable, and most of its words have two.
        few = 2 if self._is_vietnamese else FEW_SUBJECTS
        needed = 1 if self._count <= few or is_short else 2
        mentions = 0
        for count in self._mentions(words):
            mentions += count
            if mentions >= needed:
                return True
        return mentions > 0 and any(self._mentions(title))

    def any_is_in(self, words: str) -> bool:
        return any(self._mentions(words))

    def _mentions(self, words: str) -> Iterator[int]:
        """How often each subject is in a spelled text."""
        for part in self._parts:
            yield max(map(words.count, part), default=0)
        if self._is_vietnamese and is_vietnamese(words):
            yield from (count for word, count in Counter(words.split()).items() if word in self._accented)
            return
        words = bare(words)
        counts = Counter(words.split())
        yield from (counts[word] for word in self._bare_words.intersection(counts))
        by_beginning = defaultdict(list)
        for word in counts:
            by_beginning[_beginning(word)].append(word)
        long_stems = [stem for word in counts if len(word) >= 5 and len(stem := _stem(word)) >= 5]
        for word in self._at_ends:
            others = by_beginning[_beginning(word)][:_FORMS_OF_A_BEGINNING]
            forms = sum(counts[other] for other in others if _are_forms_of_one_word(word, other))
            yield forms if forms or word in counts else _in_compounds(word[:_LONGEST_WORD], words, long_stems)


def _ends(items: list[T], count: int) -> list[T]:
    return items if len(items) <= 2 * count else items[:count] + items[-count:]


def _parts(run: str) -> Iterator[list[str]]:
    """For about each word of a run without spaces, the stretches of characters that would show it."""
    subjects = UNSPACED_FUNCTION_WORDS.sub(lambda found: " " * len(found[0]), run)
    yield from ([noun] for noun in _HIRAGANA_NOUN.findall(run))
    for piece in _PIECES.finditer(subjects):
        size, (start, end) = _LETTERS_OF_A_WORD[(piece.lastindex or 1) - 1], piece.span()
        if end - start == 1:
            # The function word beside it may be half of its word, as in 会员.
            pairs = (run[max(start - 1, 0) : end], run[start : end + 1])
            around = [pair for pair in pairs if not _PARTICLE.search(pair)]
            yield [piece[0], *around] if piece[1] else [run]
            continue
        stretches = [run[at : min(at + size, end)] for at in range(start, max(end - size, start) + 1)]
        parts = [stretches[at : at + size] for at in range(0, len(stretches), size)]
        # A word is known to begin and to end here, so fewer letters show it.
        if piece[3] and (first := _FIRST_LETTERS.match(piece[0])):
            parts[0].append(first[0])
            parts[-1] += _LAST_LETTERS.findall(piece[0][-_LONGEST_WORD:])
        yield from parts


def _beginning(word: str) -> str:
    return word[: 1 if _KOREAN.match(word) else 3]


def _stem(word: str) -> str:
    return _SHORT_ENDING.sub("", word)


def _are_forms_of_one_word(one: str, other: str) -> bool:
    """Whether two different words differ only in their endings."""
    if one == other or max(len(one), len(other)) > _LONGEST_WORD or _DIGITS.search(one):
        return False
    shorter, longer = sorted((len(one), len(other)))
    shared = next((at for at in range(shorter) if one[at] != other[at]), shorter)
    if _KOREAN.match(one):
        return shared >= 2 or _KOREAN_PARTICLE.sub("", one) == _KOREAN_PARTICLE.sub("", other)
    if not one.isascii():
        return shared >= max(3, min(longer - 2, 5))
    return _stem(one) == _stem(other) or shared == shorter >= 4 or shared >= 5


def _in_compounds(word: str, text: str, long_stems: list[str]) -> int:
    """How often `word` is part of a word of `text`, or else whether one of those is part of it."""
    if _DIGITS.search(word):
        numbers = [number for number in _DIGITS.findall(word) if len(number) >= 3 and number in text]
        return int(bool(numbers) and not set(numbers).isdisjoint(_DIGITS.findall(text)))
    if _KOREAN.match(word):
        return text.count(stem) if len(stem := _KOREAN_PARTICLE.sub("", word)) >= 2 else 0
    if "\u0590" <= word < "\u0700" and len(word) >= 3:
        # Arabic and Hebrew join conjunctions, prepositions and pronouns to a word.
        return text.count(f"{word} ") if len(word) == 3 else text.count(word) or text.count(f" {word[1:]}")
    if len(stem := _stem(word)) >= (5 if word.isascii() else 6) and (count := text.count(stem)):
        return count
    return int(len(word) >= 9 and any(stem in word for stem in long_stems))

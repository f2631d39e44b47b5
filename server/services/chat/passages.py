"""Cutting a source into passages."""

import re
import unicodedata

PASSAGE_CHARACTERS = 1000

# Chinese and Japanese, Indic, Arabic and Urdu, Armenian, Ethiopic, Burmese, Khmer.
_FULL_STOPS = "\u3002\uff01\uff1f\uff61\u0964\u0965\u061f\u06d4\u0589\u1362\u104b\u17d4"
SENTENCE_END = rf"[.!?]\s|[{_FULL_STOPS}][」』”\uff09]*"

# Best first: between paragraphs, sentences, lines, clauses of text without spaces, words.
_BREAKS = [
    re.compile(pattern)
    for pattern in (r"\n\s*\n", SENTENCE_END, r"\n", r"[\u3001\uff0c\uff1b\u104a]", r"[\s\u200b]")
]
_MOST_MARKS = 8


def split(text: str) -> list[str]:
    passages = []
    start = 0
    while start < len(text):
        end = _end_of_passage(text, start)
        if passage := text[start:end].strip():
            passages.append(passage)
        start = end
    return passages


def _end_of_passage(text: str, start: int) -> int:
    furthest = start + PASSAGE_CHARACTERS
    if furthest >= len(text):
        return furthest
    for pattern in _BREAKS:
        if found := list(pattern.finditer(text, start + PASSAGE_CHARACTERS // 4, furthest)):
            return found[-1].end()
    # Anywhere, but a letter keeps its marks.
    ends = range(furthest, furthest - _MOST_MARKS, -1)
    return next((end for end in ends if unicodedata.category(text[end])[0] != "M"), furthest)

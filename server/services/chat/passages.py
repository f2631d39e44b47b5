"""Cutting a source into passages, and turning a message into a search for them."""

import re

PASSAGE_CHARACTERS = 1000

# Best first: between paragraphs, sentences, lines, words.
_BREAKS = [re.compile(pattern) for pattern in (r"\n\s*\n", r"[.!?]\s|\u3002", r"\n", r"\s")]
# To $text, quotes make a phrase that must match, and a minus a word that must not.
_OPERATORS = str.maketrans('"-\\', "   ")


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
    if furthest < len(text):
        for pattern in _BREAKS:
            if found := list(pattern.finditer(text, start + PASSAGE_CHARACTERS // 4, furthest)):
                return found[-1].end()
    return furthest


def search_words(message: str) -> str:
    return " ".join(dict.fromkeys(message.translate(_OPERATORS).split()))

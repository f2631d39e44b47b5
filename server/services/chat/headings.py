"""Finding the headings of a text: Markdown's by their marks, and any others by their shape.

An unmarked heading is a short line that follows an empty line or a sentence, and ends in no full stop, comma
or semicolon. It holds until the next heading. A page's running header may be taken for one.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

_LONGEST_ALONE = 80
# A longer line with no empty one after it is more likely the start of a wrapped paragraph.
_LONGEST_ABOVE_TEXT = 50
_UNMARKED = 7
"""The level of a heading that has no marks: below all of Markdown's."""

# Chinese and Japanese, Indic, Arabic and Urdu, Armenian, Ethiopic, Burmese, Khmer.
FULL_STOPS = "\u3002\uff01\uff1f\uff61\u0964\u0965\u061f\u06d4\u0589\u1362\u104b\u17d4"

_LINE = re.compile(r"(\S[^\n]*)(\s*)")
_HASHES = re.compile(r"(#{1,6})[ \t]")
_UNDERLINE = re.compile(r"(={3,}|-{3,})[ \t\r]*(?:\n\s*|\Z)")
_FENCE = re.compile(r"(?:`{3,}(?=[^`]*$)|~{3,}+(?=[^~]*$))")
_LIST_OR_TABLE = re.compile(r"[-*+\u2022]\s|[|>]")
_QUESTION_MARKS = "?\uff1f\u061f"
_ENDS = f".!?{FULL_STOPS}"


class Heading(NamedTuple):
    start: int
    end: int
    """Where whatever follows it begins."""
    level: int
    text: str


def find_headings(text: str) -> Iterator[Heading]:
    fence, may_start, read_to = "", True, 0
    for found in _LINE.finditer(text):
        if found.start() < read_to:
            continue
        line, end, level = found[1].rstrip(), found.end(), 0
        is_alone = found[2].count("\n") > 1
        if fence:
            fence = "" if line.startswith(fence) else fence
        elif opening := _FENCE.match(line):
            fence = opening[0]
        elif hashes := _HASHES.match(line):
            level = len(hashes[1])
        elif may_start and not is_alone and (underline := _UNDERLINE.match(text, end)):
            level, end = 1 if underline[1][0] == "=" else 2, underline.end()
        elif may_start and _looks_like_one(line, is_alone, text[end : end + 1]):
            level = _UNMARKED
        if level:
            yield Heading(found.start(), end, level, line.strip("# \t"))
        may_start, read_to = bool(level) or is_alone or line[-1] in _ENDS, end


def _looks_like_one(line: str, is_alone: bool, next_letter: str) -> bool:
    """Whether a line is short, and is no sentence or list item. A question may head its answer."""
    if line[-1] in f",;{_ENDS}" and line[-1] not in _QUESTION_MARKS:
        return False
    fits = len(line) <= (_LONGEST_ALONE if is_alone else _LONGEST_ABOVE_TEXT)
    return fits and (is_alone or not next_letter.islower()) and not _LIST_OR_TABLE.match(line)


def joined(headings: list[Heading]) -> list[range]:
    """Return the stretches that hold headings alone. A cut inside one, or at its end, would strand them."""
    stretches: list[range] = []
    for heading in headings:
        start = stretches.pop().start if stretches and stretches[-1].stop == heading.start else heading.start
        stretches.append(range(start, heading.end))
    return stretches

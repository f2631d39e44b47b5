"""Tidying a file's text, and splitting one that is too long for a single source."""

import re

from server.services.chat.files.refusal import Unreadable
from server.services.chat.headings import find_headings, joined

PART_CHARACTERS = 200_000
MOST_CHARACTERS = 2_000_000

_LINE_ENDS = re.compile("\r\r\n|\r\n?|[\v\f\x85\u2028\u2029]")
# Files that were joined have a byte-order mark at each seam, and DOS tools end theirs with Ctrl-Z.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0-\x08\x0e-\x1f\x7f-\x9f\ufeff\ufffe\uffff]")
_BREAKS = ("\n#", "\n\n", "\n", ". ", "\u3002", " ")


def tidy(text: str) -> str:
    """End every line in \\n, and drop control characters and a terminal's colour codes."""
    return _INVISIBLE.sub("", _LINE_ENDS.sub("\n", text)).strip()


def require_length(characters: int) -> None:
    if characters > MOST_CHARACTERS:
        message = f"This file has over {MOST_CHARACTERS:,} characters of text, which is the limit. Split it."
        raise Unreadable("too_heavy", message)


def split(text: str, most: int = PART_CHARACTERS) -> list[str]:
    """Cut before a heading or between paragraphs where one is near. Only white space is lost."""
    parts = []
    while len(text) > most:
        found = ((text.rfind(each, most * 3 // 4, most), each) for each in _BREAKS)
        end = next((at + len(each.rstrip("#")) for at, each in found if at >= 0), most)
        following = len(text) - len(text[end:].lstrip())
        for headings in joined(list(find_headings(text[: following + 1]))):
            if most // 2 < headings.start < end <= headings.stop:
                end = headings.start
        parts.append(text[:end].rstrip())
        text = text[end:].lstrip()
    return [*parts, text]

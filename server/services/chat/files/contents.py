"""What a file holds, in the shape of the result of `sources.readFile`."""

import re
from typing import Any

from server.services.chat.files.decoding import decode
from server.services.chat.files.formats import is_pdf
from server.services.chat.files.parts import PART_CHARACTERS, require_length, split, tidy
from server.services.chat.files.refusal import Unreadable

_TITLE_CHARACTERS = 180


def read_contents(raw: bytes, name: str, encoding: str | None) -> dict[str, Any]:
    if not raw:
        raise Unreadable("empty", "This file is empty.")
    pages, is_guess = None, False
    if is_pdf(raw, name):
        from server.services.chat.files.pdf import read_pdf  # Slow to load.

        (text, pages, warnings), encoding = read_pdf(raw), None
    else:
        (text, encoding, is_guess), warnings = decode(raw, encoding), []
    if not (text := tidy(text)):
        raise Unreadable("empty", "This file has no text.")
    require_length(len(text))
    if is_guess:
        warnings.append(f"The file does not name its encoding. Read as {encoding}, it says: {_sample(text)}")
    texts = split(text)
    if len(texts) > 1:
        warnings.append(f"A source holds {PART_CHARACTERS:,} characters, so this makes {len(texts)} sources.")
    title = _title(name)
    parts = [
        {"title": f"{title} ({number}/{len(texts)})" if texts[1:] else title, "text": each}
        for number, each in enumerate(texts, 1)
    ]
    return {
        "parts": parts,
        "pages": pages,
        "encoding": encoding,
        "encoding_guessed": is_guess,
        "warnings": warnings,
    }


def _sample(text: str) -> str:
    """The first words that a wrong encoding would garble."""
    found = re.search(r"[^\0-\x7f]", text)
    start = max(found.start() - 20, 0) if found else 0
    return f"“{' '.join(text[start : start + 70].split())}”"


def _title(name: str) -> str:
    stem = re.sub(r"(?is)^.*[/\\]|\.(txt|text|md|markdown|pdf)$", "", name)
    return " ".join(tidy(stem).split())[:_TITLE_CHARACTERS].strip() or "Untitled"

"""From the bytes of a text file to its text, in whichever encoding it was saved."""

import codecs
import contextlib
import re
import unicodedata
from typing import NamedTuple

from server.services.chat.files.refusal import Unreadable

# The UTF-32 marks come first, since one starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# The legacy encodings that a guess chooses from. Python and chardet both know each by this name.
LEGACY_ENCODINGS = (
    *(f"windows-{page}" for page in range(1250, 1259)),
    *(f"iso-8859-{part}" for part in (2, 5, 7, 15)),
    *("koi8-r", "koi8-u", "cp437", "cp850", "cp866", "cp874", "macroman"),
    *("cp932", "euc-jp", "gb18030", "big5", "cp949"),
)
ENCODINGS = (*sorted(_MARKS.values(), key=len), *LEGACY_ENCODINGS, "iso-2022-jp")
_NAME_OF = {codecs.lookup(name).name: name for name in ENCODINGS}
# Files that go by these names often use characters that only the wider encoding has.
_WIDER = {
    "ascii": "utf-8",
    "utf-8-sig": "utf-8",
    "iso8859-1": "windows-1252",
    "iso8859-9": "windows-1254",
    "shift_jis": "cp932",
    "euc_kr": "cp949",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "tis-620": "cp874",
}
# Python's plain Big5 lacks what Windows added to it, such as the euro sign.
_CODEC_OF = {"big5": "cp950"}

_CONTROL_BYTES = bytes({*range(32)} - {*b"\t\n\r\f\x1a\x1b"})
_SAMPLE_BYTES = 64 * 1024
_NOT_TEXT = "This file is not text, Markdown or PDF. Save it as one of those, and upload that."


class Decoded(NamedTuple):
    text: str
    encoding: str
    is_guess: bool


def decode(raw: bytes, encoding: str | None = None) -> Decoded:
    """Decode by the byte-order mark, or else by `encoding`, or else by what the bytes look like."""
    chosen = _known_name(encoding) if encoding else None
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    name, is_guess = (given, False) if (given := marked or chosen) else _detect(raw)
    codec = _CODEC_OF.get(name, name)
    try:
        return Decoded(raw.decode(codec), name, is_guess)
    except UnicodeDecodeError as error:
        line = len(re.findall(r"\r\n?|\n", raw[: error.start].decode(codec, "replace"))) + 1
        advice = "Save the file again as UTF-8" + ("" if marked else ", or choose its encoding")
        raise Unreadable("encoding", f"Line {line} is not valid {name}. {advice}.") from None


def _known_name(encoding: str) -> str | None:
    """Our name for an encoding. None for UTF-16 and UTF-32 with no byte order, which the bytes tell."""
    with contextlib.suppress(LookupError, ValueError):
        codec = codecs.lookup(encoding).name
        if codec in ("utf-16", "utf-32"):
            return None
        if name := _WIDER.get(codec) or _NAME_OF.get(codec):
            return name
    raise Unreadable("encoding", f"That encoding is not known. Choose one of: {', '.join(ENCODINGS)}.")


def _detect(raw: bytes) -> tuple[str, bool]:
    """The encoding of a file with no mark, and whether that is a guess."""
    sample = raw[:_SAMPLE_BYTES]
    unpadded = re.sub(rb"\0{8,}", b"", sample).rstrip(b"\0")
    controls = len(unpadded) - len(unpadded.translate(None, _CONTROL_BYTES))
    as_utf8 = raw.decode("utf-8", "ignore")
    stray_bytes = len(raw) - len(as_utf8.encode())
    # UTF-16 is often valid UTF-8 too, but one that is full of control characters.
    if controls > len(unpadded) * (0.02 if stray_bytes else 0.1) and (wide := _wide_encoding(raw)):
        return wide, True
    if controls > max(2, len(unpadded) * 0.1):
        raise Unreadable("unsupported", _NOT_TEXT)
    if raw.isascii() and b"\x1b$B" in raw:
        return "iso-2022-jp", True
    # Damaged UTF-8 is still UTF-8: as a code page it would turn to nonsense without an error.
    if len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) >= 2 * stray_bytes:
        return "utf-8", False
    return _legacy_encoding(raw), True


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-32 or UTF-16 in the byte order that gives real characters, from the fewest blocks of Unicode."""
    for names in (("utf-32-le", "utf-32-be"), ("utf-16-le", "utf-16-be")):
        blocks = {}
        for name in names:
            with contextlib.suppress(UnicodeDecodeError):
                text = codecs.getincrementaldecoder(name)().decode(raw[:_SAMPLE_BYTES]).rstrip("\0")
                odd = sum(unicodedata.category(char) in ("Cc", "Cn", "Co") for char in "".join(text.split()))
                if text and odd <= len(text) * 0.02:
                    blocks[name] = len({ord(char) >> 8 for char in text})
        if blocks:
            return min(blocks, key=blocks.__getitem__)
    return None


def _legacy_encoding(raw: bytes) -> str:
    import chardet  # Slow to load, and most files never need it.

    # Only these lines tell code pages apart, and they may come late in a long file.
    telling = b"\n".join(line for line in raw.replace(b"\0", b"").splitlines() if not line.isascii())
    for found in chardet.detect_all(telling, ignore_threshold=True, include_encodings=LEGACY_ENCODINGS):
        with contextlib.suppress(Unreadable, UnicodeDecodeError):
            name = _known_name(found["encoding"] or "none") or "utf-8"
            raw.decode(_CODEC_OF.get(name, name))
            return name
    raise Unreadable(
        "encoding", "The file's encoding is not clear. Save it as UTF-8, or choose its encoding."
    )

"""From the bytes of a text file to its text, in whichever encoding it was saved.

chardet guesses among UTF-16, UTF-32 and the code pages of Windows, DOS, the Mac, ISO 8859 and East Asia. It
is often wrong for a very short file, for English with a few lines in another script, for UTF-8 with damaged
bytes, and for UTF-16 with few Latin letters or spaces, which may also be refused as not text.
"""

import codecs
import contextlib
import re
from typing import NamedTuple

from server.bom import UNICODE_ENCODINGS, bom_encoding
from server.services.chat.files.refusal import Unreadable

# The encodings that a file can be read as. Python and chardet both know each by this name.
ENCODINGS = (
    *UNICODE_ENCODINGS,
    *(f"windows-{page}" for page in range(1250, 1259)),
    *(f"iso-8859-{part}" for part in (2, 5, 7, 15)),
    *("koi8-r", "koi8-u", "cp437", "cp850", "cp866", "cp874", "macroman"),
    *("cp932", "euc-jp", "gb18030", "big5", "cp949", "iso-2022-jp"),
)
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


class Decoded(NamedTuple):
    text: str
    encoding: str
    is_guess: bool


def decode(raw: bytes, encoding: str | None = None) -> Decoded:
    """Decode by the byte-order mark, or else by `encoding`, or else by what chardet detects."""
    chosen = _known_name(encoding) if encoding else None
    marked = bom_encoding(raw)
    name = marked or chosen or _detect(raw)
    codec = _CODEC_OF.get(name, name)
    try:
        return Decoded(raw.decode(codec), name, is_guess=name not in (marked, chosen, "utf-8"))
    except UnicodeDecodeError as error:
        line = len(re.findall(r"\r\n?|\n", raw[: error.start].decode(codec, "replace"))) + 1
        advice = "Save the file again as UTF-8" + ("" if marked else ", or choose its encoding")
        raise Unreadable("encoding", f"Line {line} is not valid {name}. {advice}.") from None


def _known_name(encoding: str) -> str | None:
    """Return our name for an encoding. None means UTF-16 or UTF-32 whose byte order must be detected."""
    with contextlib.suppress(LookupError, ValueError):
        codec = codecs.lookup(encoding).name
        if codec in ("utf-16", "utf-32"):
            return None
        if name := _WIDER.get(codec) or _NAME_OF.get(codec):
            return name
    raise Unreadable("encoding", f"That encoding is not known. Choose one of: {', '.join(ENCODINGS)}.")


def _detect(raw: bytes) -> str:
    import chardet  # Slow to load, and a PDF does not need it.

    found = chardet.detect(raw, max_bytes=len(raw), include_encodings=["ascii", *ENCODINGS])["encoding"]
    # chardet also finds no encoding in text that has colour codes, or that starts like a format ("MZ").
    if not found and b"\0" in raw.rstrip(b"\0"):
        message = "This file is not text, Markdown or PDF. Save it as one of those, and upload that."
        raise Unreadable("unsupported", message)
    return _known_name(found or "utf-8") or "utf-8"

"""Identifiers, and text that is safe in generated code, from whatever a document holds."""

import keyword
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable

_WORD_BREAK = re.compile(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def pascal_case(text: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    name = "".join(word[0].upper() + word[1:] for word in re.findall(r"[A-Za-z0-9]+", plain))
    return name if name[:1].isalpha() else f"Type{name}"


def snake_case(text: str) -> str:
    # Python reads identifiers in NFKC, so a name in another form would not match its own keyword argument.
    spaced = unicodedata.normalize("NFKC", _WORD_BREAK.sub("_", unicodedata.normalize("NFKC", text)).lower())
    name = "".join(c if f"a{c}".isidentifier() else "_" for c in spaced).strip("_")
    return name if name.isidentifier() and not name[0].isupper() else f"field_{name}".rstrip("_")


def unused(name: str, taken: set[str], *, python: bool = True) -> str:
    """`name`, with underscores added until it is free. It is then taken."""
    while name in taken or (python and keyword.iskeyword(name)):
        name += "_"
    taken.add(name)
    return name


def assign(
    names: Iterable[str], style: Callable[[str], str], reserved: Iterable[str] = (), *, python: bool = True
) -> dict[str, str]:
    """Return a distinct identifier for each name. A name that needs no change is served first."""
    taken = set(reserved)
    ordered = sorted(names, key=lambda name: (style(name) != name, name))
    return {name: unused(style(name), taken, python=python) for name in ordered}


def markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>&~]", r"\\\g<0>", text)


def comment_lines(text: str) -> list[str]:
    """Wrap text for a comment, with control and direction-changing characters spelled out."""
    shown = "".join(c if c.isprintable() or c in "\n\t" else f"<U+{ord(c):04X}>" for c in text.strip())
    return [part for line in shown.splitlines() for part in textwrap.wrap(line, 100) or [""]]

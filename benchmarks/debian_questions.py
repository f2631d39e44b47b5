"""Makes question sets in SQuAD's format from translations that Debian ships.

docs/operations/performance.md#search has the steps.
A help page's or a setting's one-line summary stands for a question, and its full text for the answer.
"""

import gettext
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from tests.support.help_desks import HELP_DESKS

_OF_HELP_PAGES = {"en": "C", "de": "de", "es": "es", "el": "el", "ru": "ru", "ko": "ko"}
_OF_SETTINGS = {name: name for name in ("tr", "ar", "vi", "th", "hi", "ro", "ja")} | {"zh": "zh_CN"}
_MOST_SOURCES = 240


def _text(element: ElementTree.Element | None) -> str:
    return "" if element is None else " ".join("".join(element.itertext()).split())


def _page(file: Path) -> tuple[str, str]:
    root = ElementTree.parse(file).getroot()
    paragraphs = [each for part in root if not part.tag.endswith("}info") for each in part.iter()]
    return _text(root.find("{*}info/{*}desc")), " ".join(_text(p) for p in paragraphs if p.tag.endswith("}p"))


def _help_pages(share: Path, locale: str) -> Iterator[tuple[str, str]]:
    for file in sorted(share.glob(f"help/{locale}/gnome-help/*.page")):
        (summary, text), english = _page(file), _page(share / "help/C/gnome-help" / file.name)
        words = set(text.split())
        is_translated = summary != english[0] and len(words & set(english[1].split())) < 0.4 * len(words)
        if summary and len(text) > 150 and (locale == "C" or is_translated):
            yield summary, text


def _settings(share: Path, locale: str) -> Iterator[tuple[str, str]]:
    catalogs = gettext.NullTranslations()
    for file in sorted(share.glob(f"locale/{locale}/LC_MESSAGES/*.mo")):
        with file.open("rb") as opened:
            catalogs.add_fallback(gettext.GNUTranslations(opened))
    for file in sorted(share.glob("glib-2.0/schemas/*.gschema.xml")):
        for key in ElementTree.parse(file).iter("key"):
            english = _text(key.find("summary")), _text(key.find("description"))
            if english[0] and len(english[1]) > 60:
                summary, text = map(catalogs.gettext, english)
                if summary != english[0] and text != english[1]:
                    yield summary, text


def main(unpacked: Path, out: Path) -> None:
    out.mkdir(exist_ok=True)
    for read, locales in ((_help_pages, _OF_HELP_PAGES), (_settings, _OF_SETTINGS)):
        for language, locale in locales.items():
            pairs = list(dict(read(unpacked / "usr/share", locale)).items())[:_MOST_SOURCES]
            unrelated = [{"question": each, "is_impossible": True} for each in HELP_DESKS[language].unrelated]
            paragraphs = [
                {"context": text, "qas": [{"question": summary}, *([] if at else unrelated)]}
                for at, (summary, text) in enumerate(pairs)
            ]
            (out / f"{language}.json").write_text(json.dumps({"data": [{"paragraphs": paragraphs}]}))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

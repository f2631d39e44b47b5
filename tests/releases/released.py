"""The recorded releases: every folder here that has a manifest."""

import gzip
import json
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

import bson
import pytest

HERE = Path(__file__).parent


@dataclass
class Release:
    folder: Path

    def read(self, name):
        return json.loads((self.folder / name).read_text(encoding="utf-8"))

    @cached_property
    def manifest(self):
        return self.read("manifest.json")

    @property
    def moment(self):
        """When the release gave its answers, in Unix seconds."""
        return datetime.fromisoformat(self.manifest["asked_at"]).timestamp()

    @property
    def backup(self):
        return self.folder / "data.backup"

    @property
    def app(self):
        return self.folder / "app.py"

    def documents(self):
        """Pairs of a collection's name and a document, read without the product's help."""
        _header, *rows = bson.decode_all(gzip.decompress(self.backup.read_bytes()))
        return [(row["in"], row["document"]) for row in rows]


RELEASES = [Release(path.parent) for path in sorted(HERE.glob("*/manifest.json"))]


def releases_with(name):
    """Run a test only for the releases whose manifest has this entry, or whose folder has this file."""
    chosen = [each for each in RELEASES if name in each.manifest or (each.folder / name).exists()]
    assert chosen, f"no release has {name}"
    return pytest.mark.parametrize("release", chosen, ids=lambda release: release.folder.name)

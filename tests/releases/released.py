"""The recorded releases: every folder here that has a manifest."""

import gzip
import json
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

import bson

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

import dataclasses
import re

from schemas.errors import ERRORS
from server.settings import Settings
from tests.support.processes import ROOT

MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("examples/*/README.md"), *MANUAL]


def test_the_error_table_is_the_servers():
    rows = re.findall(
        r"^\| `(\w+)` \| (\d+) \| (-\d+) \| `(\w+)`", (ROOT / "docs/errors.md").read_text(), re.M
    )
    assert set(rows) == {
        (name, str(kind.http_status), str(kind.rpc_code), kind.code) for name, kind in ERRORS.items()
    }


def test_every_setting_is_listed_with_its_default():
    rows = re.findall(
        r"^\| `--([\w-]+)` \| `?([^`|]*?)`? ?\|", (ROOT / "docs/configuration.md").read_text(), re.M
    )
    assert dict(rows) == {
        field.name.replace("_", "-"): str(field.default or "") for field in dataclasses.fields(Settings)
    }


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.+)", target.read_text(), re.M)
                slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in slugs, (page.name, path, anchor)
    assert [page.name for page in MANUAL if f"docs/{page.name}" not in PAGES[0].read_text()] == []

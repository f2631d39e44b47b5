import dataclasses
import re

from schemas.errors import ERRORS
from server.settings import Settings
from tests.support.processes import ROOT

INDEX = ROOT / "docs/README.md"
MANUAL = sorted((ROOT / "docs").glob("*/**/*.md"))
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("examples/*/README.md"), INDEX, *MANUAL]
# Everything else that can name a page: messages, docstrings, scripts and generated SDKs.
CODE = [
    path
    for folder in (
        "benchmarks",
        "examples",
        "procedures",
        "schemas",
        "scripts",
        "sdks",
        "server",
        "tenantrpc",
    )
    for path in (ROOT / folder).rglob("*")
    if path.is_file() and path.suffix in {"", ".py", ".js", ".ts", ".html", ".md"}
    if not {"node_modules", "data"} & set(path.relative_to(ROOT).parts)
]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.M | re.S)


def links(page):
    """Return the file and the anchor of each link that stays in the repository."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def exists(target, anchor):
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"^#+ (.+)", prose(target), re.M)
    return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_error_table_is_the_servers():
    rows = re.findall(
        r"^\| `(\w+)` \| (\d+) \| (-\d+) \| `(\w+)`", (ROOT / "docs/reference/errors.md").read_text(), re.M
    )
    assert set(rows) == {
        (name, str(kind.http_status), str(kind.rpc_code), kind.code) for name, kind in ERRORS.items()
    }


def test_every_setting_is_listed_with_its_default():
    rows = re.findall(
        r"^\| `--([\w-]+)` \| `?([^`|]*?)`? ?\|", (ROOT / "docs/reference/configuration.md").read_text(), re.M
    )
    assert dict(rows) == {
        field.name.replace("_", "-"): str(field.default or "") for field in dataclasses.fields(Settings)
    }


def test_every_link_leads_to_a_page_and_a_heading():
    found = [(page, *link) for page in PAGES for link in links(page)]
    broken = [
        f"{page.relative_to(ROOT)}: {target.name}#{anchor}"
        for page, target, anchor in found
        if not exists(target, anchor)
    ]
    assert found and not broken, "\n".join(broken)


def test_every_page_that_the_code_names_exists():
    found = [
        (path, *link)
        for path in CODE
        for link in re.findall(r"\b(docs/[\w/-]+\.md)(?:#([\w-]+))?", path.read_text(errors="ignore"))
    ]
    assert found
    assert [(path, page, anchor) for path, page, anchor in found if not exists(ROOT / page, anchor)] == []


def test_the_index_lists_every_page():
    assert set(MANUAL) - {target for target, _ in links(INDEX)} == set()

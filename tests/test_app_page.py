"""The snippets of docs/guides/apps/app.md, served as one file."""

import re

from schemas.errors import Reason
from tests.support.people import visitor
from tests.support.processes import ROOT

PAGE = (ROOT / "docs/guides/apps/app.md").read_text()


async def test_the_snippets_do_what_the_page_says(serve, tmp_path, clock):
    (tmp_path / "app.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.S)))
    admin = await (await serve(procedures=str(tmp_path / "app.py"))).new_organization()
    closed = await admin.refused("tickets.comments.add", ticket=1, text="Hello")
    assert (closed.data["httpStatus"], closed.reason, closed.data["ticket"]) == (409, "TICKET_CLOSED", 1)
    reader = await admin.new_key()
    assert await reader.call("tickets.comments.preview", ticket=2, text=" Hello ") == "Hello"
    outcomes = [await visitor(admin).outcome("status.uptime") for _ in range(11)]
    assert outcomes == ["OK"] * 10 + ["RATE_LIMIT_EXCEEDED"]


def test_the_table_of_codes_is_the_servers():
    rows = re.findall(r"^\| `([A-Z_]+)` \| (\d+) \| `(\w+)`", PAGE, re.M)
    kinds = [Reason("ANY", code=code, message="Any.").kind for code, *_ in rows]
    assert rows and rows == [(kind.code, str(kind.http_status), kind.retry_strategy) for kind in kinds]

"""The snippets of docs/guides/apps/jobs.md, served as one file and called with the testing kit."""

import re

from tenantrpc import testing
from tests.support.processes import ROOT

PAGE = (ROOT / "docs/guides/apps/jobs.md").read_text()


async def test_the_snippets_do_what_the_page_says(tmp_path):
    (tmp_path / "app.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.S)))
    async with testing.serve(tmp_path / "app.py") as server:
        acme = await server.tenant()
        job = await acme.call("contacts.startImport", {"emails": ["a@example.com"] * 250})
        assert list(job) == re.findall(r'"(\w+)":', re.findall(r"```json\n(.*?)```", PAGE, re.S)[0])
        await server.run_jobs()
        done = await acme.call("contacts.importStatus", {"id": job["id"]})
        assert (done["state"], done["done"], done["result"]) == ("succeeded", 250, 250)
        async with acme.webhook("contacts.counted") as events:
            await server.run_schedule("contacts.count")
            assert (await anext(events))["data"] == {"count": 250}

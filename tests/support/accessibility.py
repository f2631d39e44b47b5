"""Checks a page in Chromium with axe-core."""

from tests.support.node import CLIENTS
from tests.support.processes import missing

_AXE = CLIENTS / "node_modules" / "axe-core" / "axe.min.js"

# A colour caught half-way through a fade would be judged as if it stayed. Axe's preload would fetch
# the style sheets again, which a page's policy may forbid.
_RUN = """async () => {
  const ending = document.getAnimations().filter((each) => each.effect.getTiming().iterations !== Infinity);
  await Promise.allSettled(ending.map((each) => each.finished));
  return (await axe.run({ resultTypes: ["violations"], preload: false })).violations;
}"""


async def assert_accessible(page):
    """Fails on a serious or critical finding in what the page shows now, an open dialog included."""
    if not _AXE.is_file():
        missing("tests/clients/node_modules")
    if not await page.evaluate("'axe' in window"):
        # Evaluated through the debugger, since the page's policy refuses a script tag.
        await page.evaluate(_AXE.read_text() + ";undefined")
    findings = [
        f"{violation['id']} at {node['target']}: {node['failureSummary']}"
        for violation in await page.evaluate(_RUN)
        for node in violation["nodes"]
        if node["impact"] in ("serious", "critical")
    ]
    assert not findings, "\n".join(findings)

"""Real Chromium, driven by Playwright."""

import pytest
from playwright.async_api import async_playwright

from tests.support.processes import require_program

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
_FEATURES_OFF = [
    # Each window would load these pages of the address bar, at a third of a start's CPU time.
    "WebUIOmniboxPopup",
    "WebUIOmniboxAimPopup",
    "SpareRendererForSitePerProcess",
    # This list replaces Playwright's, which keeps the browser offline and its navigations predictable.
    "AimEnabled",
    "AvoidCorsURLLoaderRestartOnRedirect",
    "AvoidUnnecessaryBeforeUnloadCheckSync",
    "DestroyProfileOnBrowserClose",
    "HttpsFirstBalancedModeAutoEnable",
    "HttpsUpgrades",
    "LensOverlay",
    "MediaRouter",
    "NetworkTimeServiceQuerying",
    "OptimizationHints",
    "PaintHolding",
    "PreconnectToSearch",
    "ThirdPartyStoragePartitioning",
]
_ARGUMENTS = [*_OFFLINE, f"--disable-features={','.join(_FEATURES_OFF)}"]


@pytest.fixture(scope="session")
async def _shared_chromium():
    # The headless shell has no window to draw, and so takes less CPU time.
    path = require_program("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=_ARGUMENTS)
        yield browser
        await browser.close()


@pytest.fixture
async def chromium(_shared_chromium):
    """The worker's one browser. A test opens contexts of its own, which are closed after it."""
    yield _shared_chromium
    for context in _shared_chromium.contexts:
        await context.close()

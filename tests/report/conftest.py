"""Headless browsers, for the tests that use a page as a person does."""

import shutil
from contextlib import ExitStack

import pytest

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
OFFLINE += ["--disable-gpu", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
LAPTOP = {"width": 1280, "height": 800}


@pytest.fixture(scope="module")
def driver():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver


@pytest.fixture(scope="module")
def browser(driver):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("there is no chromium on PATH")
    return driver.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def servers():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def open_page(browser, servers, tmp_path):
    """Opens a file or an address in a new tab, at its gallery. Any error, or request elsewhere, fails the test."""
    from report.browsing import ready

    context, faults, own = browser.new_context(viewport=LAPTOP), [], ("data:", tmp_path.as_uri(), "http://127.0.0.1:")
    context.on("request", lambda sent: sent.url.startswith(own) or faults.append(sent.url))
    context.on("weberror", lambda failure: faults.append(failure.error))
    context.on("console", lambda said: said.type != "error" or "net::ERR" in said.text or faults.append(said.text))

    def open_page(place, before="", at="#review"):
        page = context.new_page()
        page.add_init_script(before)
        page.goto((place if isinstance(place, str) else place.as_uri()) + at)
        return ready(page)

    yield open_page
    context.close()
    assert faults == []

"""Headless browsers, for the tests that use a page as a person does."""

import shutil
from contextlib import ExitStack

import pytest

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
OFFLINE += ["--disable-gpu", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
LAPTOP = {"width": 1280, "height": 800}


@pytest.fixture(scope="module")
def window():
    """Its first tab serves every test of a module, since a new window costs more than most tests do."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("there is no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        context = driver.chromium.launch(executable_path=chromium, args=OFFLINE).new_context(viewport=LAPTOP)
        context.new_page()
        yield context


@pytest.fixture
def servers():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def open_page(window, servers, tmp_path):
    """Opens a file or an address in a tab, at its gallery. Any error, or request elsewhere, fails the test."""
    from report.browsing import ready

    first, faults, own = window.pages[0], [], ("data:", tmp_path.as_uri(), "http://127.0.0.1:")
    watchers = {
        "request": lambda sent: sent.url.startswith(own) or faults.append(sent.url),
        "weberror": lambda failure: faults.append(failure.error),
        "console": lambda said: said.type != "error" or "net::ERR" in said.text or faults.append(said.text),
        "dialog": lambda dialog: dialog.accept(),
    }
    for event, watcher in watchers.items():
        window.on(event, watcher)

    def open_page(place, before="", at="#review"):
        page = first if first.url == "about:blank" and not before else window.new_page()
        if before:
            page.add_init_script(before)
        page.goto((place if isinstance(place, str) else place.as_uri()) + at)
        return ready(page)

    yield open_page
    for page in window.pages[::-1]:
        if page.url != "about:blank":
            page.evaluate("localStorage.clear(), sessionStorage.clear()")
        if page is not first:
            page.close()
    first.goto("about:blank")
    first.set_viewport_size(LAPTOP)
    for event, watcher in watchers.items():
        window.remove_listener(event, watcher)
    assert faults == []

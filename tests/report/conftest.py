"""Headless Chromium, for the tests that use a page as a person does."""

import shutil

import pytest

from keras_selfish.report.page import render_page

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
OFFLINE += ["--disable-gpu", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("there is no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def open_page(browser, tmp_path):
    """Opens a file in a new tab, at its gallery. Any error in the page, or request beyond the file, fails the test."""
    context, faults = browser.new_context(viewport={"width": 1300, "height": 900}), []
    context.on("request", lambda sent: sent.url.startswith(("data:", tmp_path.as_uri())) or faults.append(sent.url))
    context.on("weberror", lambda failure: faults.append(failure.error))
    context.on("console", lambda message: message.type != "error" or faults.append(message.text))

    def open_page(path, before="", at="#review"):
        page = context.new_page()
        page.add_init_script(before)
        page.goto(path.as_uri() + at)
        return page

    yield open_page
    context.close()
    assert faults == []


@pytest.fixture
def visit(open_page, tmp_path):
    def visit(report, *more, **options):
        (tmp_path / "report.html").write_text(render_page(report), encoding="utf-8")
        return open_page(tmp_path / "report.html", *more, **options)

    return visit

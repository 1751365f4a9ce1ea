"""What a person does on a page."""

import pytest

playwright = pytest.importorskip("playwright.sync_api", reason="the page is tested with Playwright")
expect = playwright.expect
expect.set_options(timeout=20_000)


def ready(page):
    """A person waits until the entry is there."""
    page.wait_for_function("() => !/Loading/.test(document.querySelector('#end:not([hidden])')?.textContent)")
    return page


def press(page, keys):
    for key in keys.split():
        ready(page).keyboard.press(key)


def save(page, folder):
    with page.expect_download() as download:
        page.keyboard.press("s")
    path = folder / download.value.suggested_filename
    download.value.save_as(path)
    return path


def saved(page):
    expect(page.locator("#to-save")).to_have_text("All saved")


def find(page, text):
    page.get_by_label("Find an id").fill(text)
    expect(ready(page).locator("#entry-id")).to_contain_text(text)
    page.keyboard.press("Enter")


def choose(page, queue):
    page.get_by_role("radio", name=queue).click()
    ready(page)


def open_id(page):
    return ready(page).locator("#entry-id").inner_text().split(" · ")[1]


def train(page):
    """Until the page shows the new result."""
    with page.expect_event("load", timeout=120_000):
        page.locator("#train").click()
    expect(page.locator("#news")).to_be_in_viewport()
    ready(page).locator("#review").scroll_into_view_if_needed()

"""What a person does on a page."""

import pytest

playwright = pytest.importorskip("playwright.sync_api", reason="the page is tested with Playwright")
expect = playwright.expect


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def save(page, folder):
    with page.expect_download() as download:
        page.keyboard.press("s")
    path = folder / download.value.suggested_filename
    download.value.save_as(path)
    return path


def find(page, text):
    page.get_by_label("Find an id").fill(text)
    expect(page.locator("#entry-id")).to_be_visible()
    page.keyboard.press("Enter")

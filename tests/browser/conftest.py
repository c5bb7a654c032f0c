"""Headless Chromium, from the PATH. Run with `make test-browser`."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def open_browser(tmp_path):
    """Starts the browser. Each start within a test finds what the last one stored."""
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    assert path, "Install Chromium, and put it on the PATH."
    with sync_playwright() as playwright:
        yield lambda **keys: playwright.chromium.launch_persistent_context(
            tmp_path / "profile", executable_path=path, args=QUIET, **keys
        )

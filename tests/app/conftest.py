"""`tdagwph app` as a user starts it, with a real daemon, in a real browser."""

import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
PATIENCE = 180_000  # milliseconds
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def address(daemon, aiida_config):
    if CHROMIUM is None:
        pytest.skip("Chromium is not on PATH")
    command = [Path(sysconfig.get_path("scripts")) / "tdagwph", "app", "--port", "0", "--no-browser"]
    environment = os.environ | {"AIIDA_PATH": str(aiida_config.dirpath)}
    with subprocess.Popen(
        [*command, "-p", daemon.profile.name], env=environment, stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            yield server.stdout.readline().split()[-1]
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def window(address):
    """One page for all tests, since opening it takes a while. It can reach nothing but the loopback."""
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[offline])
        page = browser.new_page(viewport={"width": 1180, "height": 1150})
        page.set_default_timeout(PATIENCE)
        page.goto(address)
        yield page
        browser.close()


@pytest.fixture
def shot(window, tmp_path):
    """Save a screenshot, in TDAGWPH_SCREENSHOTS if that is set."""
    folder = Path(os.environ.get("TDAGWPH_SCREENSHOTS") or tmp_path)
    yield (save := lambda name: window.screenshot(path=folder / f"{name}.png"))
    save("last")

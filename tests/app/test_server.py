"""The token stays with the user who started the app."""

import shutil
import stat
import threading
import webbrowser
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from playwright.sync_api import sync_playwright

from aiida_tdagwph.app.server import HOST, open_browser


@pytest.fixture
def opened(monkeypatch):
    """What the browser gets on its command line."""
    arguments = []
    monkeypatch.setattr(webbrowser, "open", arguments.append)
    return arguments


def test_the_browsers_command_line_has_no_token(opened, tmp_path):
    open_browser(f"http://{HOST}:8866/?token=0123abcd", tmp_path)
    (page,) = tmp_path.iterdir()
    assert opened == [page.as_uri()]
    assert stat.S_IMODE(page.stat().st_mode) == 0o600


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on PATH")
def test_a_browser_gets_from_there_to_the_address(opened, tmp_path):
    class Echo(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(f"asked for {self.path}".encode())

    with HTTPServer((HOST, 0), Echo) as server, sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        open_browser(f"http://{HOST}:{server.server_port}/?token=0123abcd", tmp_path)
        offline = f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}"
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[offline])
        (page := browser.new_page()).goto(opened[0], wait_until="commit")
        assert page.get_by_text("asked for").inner_text() == "asked for /?token=0123abcd"
        browser.close()
        server.shutdown()

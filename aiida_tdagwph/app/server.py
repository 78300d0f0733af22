"""The app without AiiDAlab, served by Voilà to this machine alone."""

import html
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from aiida_tdagwph.errors import InputError

HOST = "127.0.0.1"
KERNEL = "tdagwph"
UNUSED_EXTENSIONS = ["jupyterlab-plotly", "@jupyter-notebook/lab-extension"]  # the browser need not load them


def serve(profile: str, port: int, browser: bool, say: Callable[[str], None]) -> int:
    """Until Ctrl-C. The page can launch programs, so its address holds a token that keeps other users out."""
    port, token = _free_port(port), secrets.token_hex(24)
    with tempfile.TemporaryDirectory() as folder:
        settings: dict[str, Any] = {
            "Voila": {"ip": HOST, "port": port, "port_retries": 0, "token": token, "open_browser": False},
            "VoilaConfiguration": {"show_tracebacks": True, "extension_denylist": UNUSED_EXTENSIONS},
            "KernelManager": {"transport": "ipc"},
        }
        sockets = {"websocket_max_message_size": 1 << 30, "ws_ping_timeout": 30_000}  # the app limits uploads itself
        settings["Voila"] |= {"log_level": "ERROR", "tornado_settings": sockets}
        command = [sys.executable, "-m", "voila", _write_files(Path(folder), profile, settings)]
        paths = os.pathsep.join(filter(None, [folder, os.environ.get("JUPYTER_PATH")]))
        with subprocess.Popen(command, cwd=folder, env=os.environ | {"JUPYTER_PATH": paths}) as server:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                while server.poll() is None and not _listens(port):
                    time.sleep(0.2)
                if server.returncode is None:
                    say(f"The app is at {(address := f'http://{HOST}:{port}/?token={token}')}")
                    say("Ctrl-C closes it. Runs go on in AiiDA's daemon until `verdi daemon stop`.")
                    if browser:
                        open_browser(address, Path(folder))
                return server.wait()
            server.terminate()
    return 0


def open_browser(address: str, folder: Path) -> None:
    """By way of a page that only this user can read, since every user can read a browser's command line."""
    page, target = folder / "open.html", html.escape(address)
    page.touch(mode=0o600)
    page.write_text(
        f'<!DOCTYPE html><meta charset="utf-8"><meta http-equiv="refresh" content="0;url={target}">'
        f'<title>Opening the app</title><a href="{target}">Open the app</a>',
        encoding="utf-8",
    )
    webbrowser.open(page.as_uri())


def _write_files(folder: Path, profile: str, settings: dict[str, Any]) -> str:
    """The settings, a kernel of this very Python, and a notebook, whose name is returned."""
    arguments = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    kernel = {"display_name": KERNEL, "language": "python"}
    source = f"from aiida_tdagwph.app import open_app\nopen_app({profile!r})"
    cell: dict[str, Any] = {
        "cell_type": "code",
        "execution_count": None,
        "metadata": {},
        "outputs": [],
        "source": source,
    }
    about = {"kernelspec": kernel | {"name": KERNEL}, "title": "Simulated tr-ARPES"}
    files = {
        "voila.json": settings,
        f"kernels/{KERNEL}/kernel.json": kernel | {"argv": arguments},
        "app.ipynb": {"cells": [cell], "metadata": about, "nbformat": 4, "nbformat_minor": 4},
    }
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps(content), encoding="utf-8")
    return "app.ipynb"


def _free_port(port: int) -> int:
    """That one, or for 0 any."""
    try:
        with socket.create_server((HOST, port)) as trial:
            return int(trial.getsockname()[1])
    except OSError as error:
        raise InputError(
            f"port {port} cannot be used: {os.strerror(error.errno or 0)}. Choose another with --port"
        ) from error


def _listens(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex((HOST, port)) == 0

"""`tdagwph setup --light-pseudos`. The real files are not ours to keep, so others are served in their place."""

import hashlib
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.profile import pseudos as module
from aiida_tdagwph.profile.pseudos import LIGHT, find_pseudos
from tests.workflows.crystals import needs_espresso

pytestmark = needs_espresso


@pytest.fixture
def served(pseudos, tmp_path, monkeypatch, aiida_profile_clean):
    folder = shutil.copytree(pseudos, tmp_path / "a clone")
    digests = {name: hashlib.sha256((folder / f"{name}.upf").read_bytes()).hexdigest() for name in "BN"}
    monkeypatch.setattr(module, "LIGHT_FILES", {name: (f"{name}.upf", digest) for name, digest in digests.items()})
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(module, "LIGHT_SOURCE", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_the_family_is_downloaded_once_and_has_its_cutoffs(served, tdagwph):
    with pytest.raises(InputError, match="install it with `tdagwph setup --light-pseudos`"):
        find_pseudos(LIGHT, "BN", "normal")
    assert LIGHT in tdagwph("setup", "--light-pseudos").stdout
    found, cutoff = find_pseudos(LIGHT, "BN", "normal")
    assert (found["N"].z_valence, cutoff, find_pseudos(LIGHT, "B", "high")[1]) == (5, 32, 60)
    (served / "B.upf").unlink()
    assert tdagwph("setup", "--light-pseudos").exit_code == 0


def test_a_clone_with_windows_line_ends_gives_the_same_files(served, tdagwph):
    plain = (served / "N.upf").read_bytes()
    (served / "N.upf").write_bytes(plain.replace(b"\n", b"\r\n"))
    assert tdagwph("setup", "--light-pseudos", "--light-source", served).exit_code == 0
    assert find_pseudos(LIGHT, "N", "normal")[0]["N"].get_content("rb") == plain


@pytest.mark.parametrize(("content", "cause"), [(None, "N.upf cannot be read"), ("<html>", "its checksum differs")])
def test_a_missing_or_changed_file_installs_nothing(served, tdagwph, content, cause):
    (served / "N.upf").unlink() if content is None else (served / "N.upf").write_text(content)
    assert cause in tdagwph("setup", "--light-pseudos").stderr
    with pytest.raises(InputError, match="neither a folder nor an installed family"):
        find_pseudos(LIGHT, "B", "normal")

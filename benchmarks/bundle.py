"""Write a crystal of a finished campaign as a bundled Material, NAME.h5, with its provenance, NAME.aiida.

The archive has every process with its inputs, input files, codes and parsed outputs. It leaves out the programs' logs,
the job scripts, and all that tells of the machine or its user. Potentials, Materials and large arrays lose their files.
They become Dict nodes, so that no lookup by checksum takes one for the file itself.
"""

import argparse
import json
import re
import sqlite3
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from aiida import load_profile, orm
from aiida.tools.archive import create_archive

from aiida_tdagwph.campaign.ledger import open_ledger

LARGEST = 300_000  # bytes of an array node that keeps its files
COMPUTER = "tdagwph-bundled"
_DATABASE, _DICT = "db.sqlite3", "data.core.dict.Dict."
_WITHOUT_FILES = "data.pseudo.", "data.tdagwph.material."
_OF_THE_MACHINE = {"remote_workdir", "last_job_info", "detailed_job_info", "job_id", "prepend_text", "checkpoints"}


def finished_task(campaign: str, title: str) -> Any:
    """The work chain of the task with this title."""
    ledger, _ = open_ledger(campaign)
    for task in ledger.tasks("done"):
        if task.title == title:
            return ledger.node(task.key)
    raise SystemExit(f'the campaign "{campaign}" has finished no task "{title}"')


def write_provenance(material: orm.Node, path: Path) -> None:
    """Of all the processes that led to it."""
    with tempfile.TemporaryDirectory() as scratch:
        whole, database = Path(scratch) / "whole.aiida", Path(scratch) / _DATABASE
        create_archive([material], whole, include_logs=False, include_comments=False)
        with (
            zipfile.ZipFile(whole) as source,
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as copy,
        ):
            source.extract(_DATABASE, scratch)
            sizes = {entry.filename.removeprefix("repo/"): entry.file_size for entry in source.infolist()}
            with closing(sqlite3.connect(database, isolation_level=None)) as connection:
                kept = _trim(connection, sizes)
            copy.write(database, _DATABASE)  # AiiDA looks for these two at the start
            copy.writestr("metadata.json", source.read("metadata.json"))
            for key in sorted(kept):
                copy.writestr(f"repo/{key}", source.read(f"repo/{key}"))


def _trim(connection: sqlite3.Connection, sizes: dict[str, int]) -> set[str]:
    """Return the keys of the files that stay."""
    connection.execute(
        "UPDATE db_dbuser SET email = 'aiida@localhost', first_name = '', last_name = '', institution = ''"
    )
    connection.execute("UPDATE db_dbcomputer SET label = ?, hostname = 'localhost', metadata = '{}'", [COMPUTER])
    kept, columns = set(), "id, node_type, label, attributes, repository_metadata"
    for number, kind, label, text, listing in connection.execute(f"SELECT {columns} FROM db_dbnode").fetchall():
        text = re.sub(r"(?<![\w./])/(?:[\w.-]+/)+", "", text)  # paths, as in a failed job's message
        attributes = {key: value for key, value in json.loads(text).items() if key not in _OF_THE_MACHINE}
        files, extras = json.loads(listing).get("o", {}), {}
        files = {name: entry for name, entry in files.items() if name not in (".aiida", "_aiidasubmit.sh")}
        if kind.startswith(_WITHOUT_FILES) or (
            ".array." in kind and sum(map(sizes.__getitem__, _keys(files))) > LARGEST
        ):
            kind, files, attributes = _DICT, {}, attributes | {"stands_for": kind.split(".")[-2]}
        elif kind.startswith("data.core.folder."):
            files = {}
        elif kind.startswith("data.core.remote."):
            attributes |= {"remote_path": "/removed", "cleaned": True}
            extras["cleaned"] = True
        elif kind.startswith("data.core.code."):  # a bare label must go on naming the user's own code
            label, extras["hidden"] = f"{label}-bundled", True
            attributes["filepath_executable"] = Path(attributes["filepath_executable"]).name
        kept |= _keys(files)
        values = (
            kind,
            label,
            json.dumps(attributes),
            json.dumps(extras),
            json.dumps({"o": files} if files else {}),
            number,
        )
        changes = "node_type = ?, label = ?, attributes = ?, extras = ?, repository_metadata = ?"
        connection.execute(f"UPDATE db_dbnode SET {changes} WHERE id = ?", values)
    connection.execute("VACUUM")  # or the old values would stay in the file
    return kept


def _keys(files: dict[str, Any]) -> set[str]:
    return set(re.findall(r'"k": "(\w+)"', json.dumps(files)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("crystal", help="Its name in the campaign, such as MoS2.")
    parser.add_argument("name", type=Path, help="The files' path, without a suffix.")
    parser.add_argument("--campaign", default="tmds")
    arguments = parser.parse_args()
    files = [arguments.name.with_name(arguments.name.name + suffix) for suffix in (".h5", ".aiida")]
    if existing := [path for path in files if path.exists()]:
        parser.error(f"{existing[0]} exists, and a bundled Material keeps its files")
    load_profile()
    material = finished_task(arguments.campaign, f"GW of {arguments.crystal}").outputs.material
    write_provenance(material, files[1])
    files[0].write_bytes(material.get_content("rb"))
    print(*(f"{path}: {path.stat().st_size / 1e6:.2f} MB" for path in files), sep="\n")


if __name__ == "__main__":
    main()

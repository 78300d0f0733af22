"""Reading the Result that an AiiDA process stored. The command imports this only when it is given a node."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aiida import load_profile, orm
from aiida.common.exceptions import AiidaException

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.result import Result, read_result

RESULT_FILE = "result.h5"


def result_folder(node: orm.Node) -> orm.FolderData:
    """The retrieved folder of a finished job or work chain, or of the job that made a data node."""
    process = node.creator if isinstance(node, orm.Data) else node
    if isinstance(process, orm.ProcessNode) and not process.is_finished_ok:
        raise InputError(f"process {process.pk} has no result: {process.exit_message or 'it has not finished'}")
    folder = getattr(getattr(process, "outputs", None), "retrieved", None)
    if not isinstance(folder, orm.FolderData) or RESULT_FILE not in folder.base.repository.list_object_names():
        raise InputError(f"node {node.pk} is no dynamics job or work chain, and no output of one")
    return folder


def load_result(node: orm.Node) -> Result:
    """The whole Result of such a node, with every trajectory's k-resolved arrays."""
    with result_folder(node).base.repository.as_path(RESULT_FILE) as path:
        return read_result(path)


def find_node(identifier: str, profile: str | None) -> orm.Node:
    """By a PK or UUID in a profile. None is the default one."""
    try:
        load_profile(profile)
        return orm.load_node(identifier)
    except (AiidaException, ValueError, OverflowError) as error:
        raise InputError(f"{identifier}: is no file, and no node can be loaded by it: {error}") from error


def find_result(identifier: str, profile: str | None) -> Result:
    """The Result of that node."""
    return load_result(find_node(identifier, profile))


def copy_inputs(node: orm.Node, settings: dict[str, Any], folder: Path) -> None:
    """Put the files that a node's result was run with into a folder, under the names that its `settings` give them."""
    job: Any = result_folder(node).creator
    while "parts" in job.inputs:  # the parts of a merged ensemble all had the same files
        job = next(iter(job.inputs.parts.values())).creator
    names = {
        "material": settings.get("material"),
        "system": settings.get("system"),
        "amplitudes": settings["phonons"].get("amplitudes"),
        "field": settings["pump"].get("table"),
    }
    for port, name in names.items():
        if name is not None and port in job.inputs:
            with job.inputs[port].as_path() as path:
                shutil.copyfile(path, folder / Path(name).name)


def node_rows(node: orm.Node) -> list[tuple[str, str]]:
    """What it is and, for a process, how it went."""
    kind = node.process_label if isinstance(node, orm.ProcessNode) else type(node).__name__
    label = f' "{node.label}"' * bool(node.label)
    rows = [("Node", f"{node.pk}, {kind}{label}, made on {node.ctime:%Y-%m-%d}, UUID {node.uuid}")]
    if isinstance(node, orm.ProcessNode):
        state = node.process_state.value if node.process_state else "not started"
        status = f" with the exit status {node.exit_status}" * bool(node.exit_status)
        rows.append(("State", "; ".join(filter(None, [state + status, node.exit_message or node.process_status]))))
    return rows


@contextmanager
def stored_file(node: orm.Node) -> Iterator[Path | None]:
    """The file of a node's result, or else the file that it is or the Material that it made, if there is one."""
    holder = getattr(getattr(node, "outputs", None), "material", node)
    try:
        repository, name = result_folder(node).base.repository, RESULT_FILE
    except InputError:
        if not isinstance(holder, orm.SinglefileData):
            yield None
            return
        repository, name = holder.base.repository, holder.filename
    with repository.as_path(name) as path:
        yield path

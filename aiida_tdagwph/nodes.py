"""Reading the Result that an AiiDA process stored. The command imports this only when it is given a node."""

from aiida import load_profile, orm
from aiida.common.exceptions import AiidaException

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.result_file import Result, read_result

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


def find_result(identifier: str, profile: str | None) -> Result:
    """Likewise, by a PK or UUID in a profile. None is the default one."""
    try:
        load_profile(profile)
        node = orm.load_node(identifier)
    except (AiidaException, ValueError, OverflowError) as error:
        raise InputError(f"{identifier}: is no file, and no node can be loaded by it: {error}") from error
    return load_result(node)

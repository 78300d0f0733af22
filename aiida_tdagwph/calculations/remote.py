"""Links from a job's folder to the files of earlier jobs."""

from aiida import orm


def link_to(folder: orm.RemoteData, name: str, inner: str = "") -> tuple[str, str, str]:
    """An entry of `remote_symlink_list`: `name` points to the folder, or to something within it."""
    assert folder.computer is not None
    return folder.computer.uuid, f"{folder.get_remote_path()}/{inner}".rstrip("/"), name


def links_to(folder: orm.RemoteData, *names: str) -> list[tuple[str, str, str]]:
    """Entries for things within the folder, under their own names."""
    return [link_to(folder, name, name) for name in names]

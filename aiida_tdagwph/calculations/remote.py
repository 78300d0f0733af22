"""What a job needs to know of its place on the remote computer."""

from aiida import orm


def rank_counts(node: orm.CalcJobNode) -> tuple[int, int]:
    """In all, and on each machine."""
    assert node.computer is not None
    scheduler, resources = node.computer.get_scheduler(), dict(node.get_option("resources") or {})
    scheduler.preprocess_resources(resources, node.computer.get_default_mpiprocs_per_machine())
    ranks = scheduler.create_job_resource(**resources).get_tot_num_mpiprocs()
    return ranks, ranks // resources.get("num_machines", 1)


def link_to(folder: orm.RemoteData, name: str, inner: str = "") -> tuple[str, str, str]:
    """An entry of `remote_symlink_list`: `name` points to the folder, or to something within it."""
    assert folder.computer is not None
    return folder.computer.uuid, f"{folder.get_remote_path()}/{inner}".rstrip("/"), name


def links_to(folder: orm.RemoteData, *names: str) -> list[tuple[str, str, str]]:
    """Entries for things within the folder, under their own names."""
    return [link_to(folder, name, name) for name in names]

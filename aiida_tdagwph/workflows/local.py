"""The engine of this Python environment, as an AiiDA code."""

import shutil
import sysconfig
from pathlib import Path

from aiida import orm
from aiida.manage import get_config, get_manager

from aiida_tdagwph.errors import InputError

COMPUTER = "tdagwph-local"


def local_code() -> orm.InstalledCode:
    """Find or register the code. It gets a computer of its own, so that none of the user's is changed."""
    executable = shutil.which("tdagwph", path=sysconfig.get_path("scripts")) or shutil.which("tdagwph")
    if executable is None:
        raise InputError("the `tdagwph` command is not installed in this environment; run `pip install .`")
    computer = _local_computer()
    filters = {"attributes.filepath_executable": executable, "dbcomputer_id": computer.pk}
    code: orm.InstalledCode | None = orm.QueryBuilder().append(orm.InstalledCode, filters=filters).first(flat=True)
    if code is None:
        others = orm.QueryBuilder().append(orm.InstalledCode, filters={"dbcomputer_id": computer.pk}).count()
        code = orm.InstalledCode(
            computer=computer,
            filepath_executable=executable,
            label=f"tdagwph-{others + 1}" if others else "tdagwph",
            default_calc_job_plugin="tdagwph.dynamics",
        )
        code.store()
    return code


def _local_computer() -> orm.Computer:
    profile = get_manager().load_profile().name
    workdir = str(Path(get_config().dirpath).resolve() / "scratch" / profile / COMPUTER)
    computer: orm.Computer | None = (
        orm.QueryBuilder().append(orm.Computer, filters={"label": COMPUTER}).first(flat=True)
    )
    if computer is None:
        computer = orm.Computer(
            label=COMPUTER, hostname="localhost", transport_type="core.local", scheduler_type="core.direct"
        ).store()
    # An archive may have brought the computer along, unconfigured and with another machine's folder.
    if not computer.is_configured:
        computer.set_workdir(workdir)
        computer.set_default_mpiprocs_per_machine(1)
        computer.set_minimum_job_poll_interval(2.0)  # each poll takes a core from the engine for a moment
        computer.configure(safe_interval=0.0, use_login_shell=False)
    return computer

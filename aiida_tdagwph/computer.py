"""This machine as an AiiDA computer, with the engine of this Python environment and Quantum ESPRESSO from PATH."""

import os
import shutil
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

import psutil
from aiida import load_profile, orm
from aiida.common.exceptions import AiidaException
from aiida.manage import get_config, get_manager
from aiida.manage.configuration import reset_config

from aiida_tdagwph.errors import InputError

COMPUTER = "tdagwph-local"
_PLUGINS = {"pw": "quantumespresso.pw", "ph": "quantumespresso.ph", "epw": "tdagwph.epw"}
_ONE_THREAD = "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"
_AS_ROOT = " OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"  # as in a container


def open_profile(name: str | None) -> str:
    """Load this profile or the default one, and return its name. If there is none at all, make one."""
    config = get_config(create=True)
    try:
        if not config.profiles:
            command = [_own_command("verdi"), "presto", "--profile-name", name or "tdagwph", "--use-zeromq"]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode != 0:
                raise InputError(f"`verdi presto` could not make a profile: {done.stderr or done.stdout}")
            reset_config()
        return load_profile(name).name
    except AiidaException as error:
        raise InputError(f"no AiiDA profile can be loaded: {error}") from error


def local_code() -> orm.InstalledCode:
    """Find or register the engine. It gets a computer of its own, so that none of the user's is changed."""
    return _code("tdagwph", _own_command("tdagwph"), default_calc_job_plugin="tdagwph.dynamics")


def local_codes() -> dict[str, orm.InstalledCode]:
    """Likewise all that a Material needs, as `pw`, `ph`, `epw` and `tdagwph`."""
    found = {name: shutil.which(f"{name}.x") for name in _PLUGINS}
    if missing := [f"{name}.x" for name, path in found.items() if path is None]:
        raise InputError(
            f"{', '.join(missing)} cannot be found on PATH. Install Quantum ESPRESSO; on Debian that is "
            "`apt install quantum-espresso libopenblas0`"
        )
    settings = {"prepend_text": _ONE_THREAD + _AS_ROOT * (os.geteuid() == 0)}
    codes = {
        name: _code(name, os.path.abspath(path or ""), default_calc_job_plugin=_PLUGINS[name], **settings)  # noqa: PTH100
        for name, path in found.items()
    }
    return codes | {"tdagwph": local_code()}


def local_options(ranks: int | None = None) -> dict[str, Any]:
    """The options of Quantum ESPRESSO's jobs: a rank on each core if there is an mpirun, and no limit in time."""
    if ranks is None:
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1024
        ranks = min(psutil.cpu_count(logical=False) or 1, allowed) if shutil.which("mpirun") else 1
    resources = {"num_machines": 1, "num_mpiprocs_per_machine": ranks}
    return {"resources": resources, "withmpi": ranks > 1, "max_wallclock_seconds": 30 * 86400}


def _own_command(name: str) -> str:
    executable = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if executable is None:
        raise InputError(f"the `{name}` command is not installed in this environment; run `pip install .`")
    return executable


def _code(label: str, executable: str, **settings: Any) -> orm.InstalledCode:
    computer = _local_computer()
    query = orm.QueryBuilder().append(orm.InstalledCode, filters={"dbcomputer_id": computer.pk})
    known: list[orm.InstalledCode] = query.all(flat=True)
    for code in known:
        if str(code.filepath_executable) == executable:
            return code
    others = sum(code.label.partition("-")[0] == label for code in known)
    label = f"{label}-{others + 1}" if others else label
    return orm.InstalledCode(computer=computer, filepath_executable=executable, label=label, **settings).store()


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

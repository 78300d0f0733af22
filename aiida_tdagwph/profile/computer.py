"""This machine as an AiiDA computer, with the engine of this Python environment and the other programs that it has."""

import os
import shutil
import subprocess
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil
from aiida import load_profile, orm
from aiida.common.exceptions import AiidaException
from aiida.manage import get_config, get_manager
from aiida.manage.configuration import reset_config

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.profile.conda import YAMBO, installed_programs, job_prologue

COMPUTER = "tdagwph-local"
ESPRESSO_PROGRAMS = {name: f"{name}.x" for name in ("pw", "ph", "epw")}
YAMBO_PROGRAMS = {name: name for name in YAMBO.programs}
BERKELEYGW_PROGRAMS = {"pw2bgw": "pw2bgw.x"} | {
    name: f"{name}.cplx.x" for name in ("epsilon", "sigma", "kernel", "absorption")
}
PLUGINS = {"pw": "quantumespresso.pw", "ph": "quantumespresso.ph", "epw": "tdagwph.epw", "tdagwph": "tdagwph.dynamics"}
PLUGINS |= {name: f"tdagwph.{name}" for name in BERKELEYGW_PROGRAMS | YAMBO_PROGRAMS}
INSTALL = "`tdagwph setup --install` installs Quantum ESPRESSO and Yambo from conda-forge"


def open_profile(name: str | None, create: bool = True) -> str:
    """Load this profile or the default one, and return its name. If there is none at all, `create` one."""
    config = get_config(create=True)
    try:
        if create and not config.profiles:
            command = [_installed_command("verdi"), "presto", "--profile-name", name or "tdagwph", "--use-zeromq"]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode != 0:
                raise InputError(f"`verdi presto` could not make a profile: {done.stderr or done.stdout}")
            reset_config()
        return load_profile(name).name
    except AiidaException as error:
        raise InputError(f"no AiiDA profile can be loaded: {error}") from error


def local_code() -> orm.InstalledCode:
    """Find or register the engine. It gets a computer of its own, so that none of the user's is changed."""
    return _code("tdagwph", _installed_command("tdagwph"), default_calc_job_plugin=PLUGINS["tdagwph"])


def local_codes(berkeleygw: bool = False) -> dict[str, orm.InstalledCode]:
    """Likewise `pw`, `ph`, `epw` and `tdagwph`, `p2y` and `yambo` if they are there, and on request BerkeleyGW's.

    What `tdagwph setup --install` has installed goes before what is on PATH.
    """
    if missing := _missing(ESPRESSO_PROGRAMS):
        raise InputError(f"{missing} cannot be found on PATH. {INSTALL}")
    if berkeleygw and (missing := _missing(BERKELEYGW_PROGRAMS)):
        raise InputError(f"{missing} cannot be found on PATH. Build BerkeleyGW's complex flavour, with HDF5")
    programs = ESPRESSO_PROGRAMS | (YAMBO_PROGRAMS if has_yambo() else {}) | (BERKELEYGW_PROGRAMS if berkeleygw else {})
    codes, installed = {}, installed_programs()
    for name, program in programs.items():
        executable = installed.get(program) or Path(os.path.abspath(shutil.which(program) or ""))  # noqa: PTH100
        codes[name] = _program_code(name, executable, program in installed)
    return codes | {"tdagwph": local_code()}


def is_other_build(code: Any, earlier: Any) -> bool:
    """Whether `code` is of the installed Quantum ESPRESSO, and the `earlier` of another one on this machine.

    conda-forge's keeps its densities and wavefunctions in HDF5, and cannot read those of a build that does not.
    """
    if not all(isinstance(node, orm.InstalledCode) and node.computer.label == COMPUTER for node in (code, earlier)):
        return False
    installed = installed_programs().get("pw.x")
    ours, theirs = (Path(node.filepath_executable).parent for node in (code, earlier))
    return installed is not None and ours == installed.parent != theirs


def codes_for_folders(codes: Mapping[str, Any], scf: Any) -> dict[str, Any]:
    """The `codes`, with a pw.x and a pw2bgw.x that can read the folders which the code `scf` has written."""
    if not is_other_build(codes["pw"], scf):
        return dict(codes)
    beside = Path(scf.filepath_executable).with_name("pw2bgw.x")
    converter = shutil.which(beside) or shutil.which(beside.name) if "pw2bgw" in codes else None
    return {**codes, "pw": scf} | ({"pw2bgw": _program_code("pw2bgw", Path(converter), False)} if converter else {})


def gw_codes(program: str) -> dict[str, orm.InstalledCode]:
    """The `local_codes` for GW by "yambo" or "berkeleygw"."""
    if program == "yambo" and (missing := _missing(YAMBO_PROGRAMS)):
        raise InputError(f"GW needs Yambo or BerkeleyGW, and {missing} cannot be found on PATH. {INSTALL}")
    return local_codes(program == "berkeleygw")


def has_berkeleygw() -> bool:
    """Whether all its programs are there."""
    return not _missing(BERKELEYGW_PROGRAMS)


def has_yambo() -> bool:
    """Whether it was installed, or is on PATH."""
    return not _missing(YAMBO_PROGRAMS)


def _program_code(name: str, executable: Path, installed: bool) -> orm.InstalledCode:
    settings: dict[str, Any] = {"prepend_text": job_prologue(executable.parent if installed else None)}
    # Under mpirun, each copy of a serial build would write the same files.
    if name == "p2y" or (name not in ESPRESSO_PROGRAMS and not installed and _is_serial(executable)):
        settings["with_mpi"] = False
    return _code(name, str(executable), installed, default_calc_job_plugin=PLUGINS[name], **settings)


def _missing(programs: Mapping[str, str]) -> str:
    installed = installed_programs()
    return ", ".join(program for program in programs.values() if not (program in installed or shutil.which(program)))


def local_options(ranks: int | None = None) -> dict[str, Any]:
    """The options of Quantum ESPRESSO's jobs: a rank on each core if there is an mpirun, and no limit in time."""
    if ranks is None:
        ranks = usable_cores() if "pw.x" in installed_programs() or shutil.which("mpirun") else 1
    resources = {"num_machines": 1, "num_mpiprocs_per_machine": ranks}
    return {"resources": resources, "withmpi": ranks > 1, "max_wallclock_seconds": 30 * 86400}


def usable_cores() -> int:
    """The physical ones that this process may run on."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1024
    return min(psutil.cpu_count(logical=False) or 1, allowed)


def _is_serial(executable: Path) -> bool:
    content = executable.read_bytes()
    return not content.startswith(b"#!") and b"mpi_init" not in content.lower()


def _installed_command(name: str) -> str:
    executable = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if executable is None:
        raise InputError(f"the `{name}` command is not installed in this environment; run `pip install .`")
    return executable


def _code(label: str, executable: str, needs_prologue: bool = False, **settings: Any) -> orm.InstalledCode:
    computer = _local_computer()
    query = orm.QueryBuilder().append(orm.InstalledCode, filters={"dbcomputer_id": computer.pk})
    known: list[orm.InstalledCode] = query.all(flat=True)
    for code in known:
        suits = not needs_prologue or settings["prepend_text"] in code.prepend_text
        listed = code.default_calc_job_plugin == settings["default_calc_job_plugin"]  # the app offers no other
        if str(code.filepath_executable) == executable and suits and listed:
            return code
    others = sum(code.label.partition("-")[0] == label for code in known)
    label = f"{label}-{others + 1}" if others else label
    return orm.InstalledCode(computer=computer, filepath_executable=executable, label=label, **settings).store()


def _local_computer() -> orm.Computer:
    profile = get_manager().load_profile().name
    workdir = str(Path(get_config().dirpath).resolve() / "scratch" / profile / COMPUTER)
    is_new, computer = orm.Computer.collection.get_or_create(
        COMPUTER, hostname="localhost", transport_type="core.local", scheduler_type="core.direct"
    )
    if is_new:
        computer.store()
    # An archive may have brought the computer along, unconfigured and with another machine's folder.
    if not computer.is_configured:
        computer.set_workdir(workdir)
        computer.set_default_mpiprocs_per_machine(1)
        computer.set_minimum_job_poll_interval(2.0)  # each poll takes a core from the engine for a moment
        computer.configure(safe_interval=0.0, use_login_shell=False)
    return computer

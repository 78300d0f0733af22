"""Installing Quantum ESPRESSO and Yambo from conda-forge. Each gets an environment, since their HDF5 and MPI differ."""

import fcntl
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from aiida.manage import get_config

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.atomic import check_folder, make_folder, replacing

VERSION = 1  # of the record
MANAGERS = "micromamba", "mamba", "conda"
_ONE_THREAD = "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"
_AS_ROOT = " OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"  # as in a container
# Open MPI wants ssh even on one machine, and would bind jobs that run side by side to the same cores.
_ONE_MACHINE = (
    f"export OMPI_MCA_plm_rsh_agent={shutil.which('false', path=os.defpath)} "
    "OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none"
)


@dataclass(frozen=True)
class Package:
    """One of conda-forge, in the build that the tests run."""

    name: str  # of its environment
    title: str
    spec: str
    programs: tuple[str, ...]
    trial: str  # a command that ends at once
    greeting: str  # which that prints


ESPRESSO = Package(
    "qe-7.5", "Quantum ESPRESSO 7.5", "qe=7.5", ("pw.x", "ph.x", "epw.x", "pw2bgw.x"), "pw.x", "PWSCF v.7.5"
)
YAMBO = Package("yambo-5.3", "Yambo 5.3", "yambo=5.3.*=single*", ("p2y", "yambo"), "yambo -version", "Ver. 5.3")
PACKAGES = ESPRESSO, YAMBO


def job_prologue(programs: Path | None = None) -> str:
    """The shell's lines before a program. One in a folder of `programs` gets the mpirun that is there."""
    lines = [_ONE_THREAD + _AS_ROOT * (os.geteuid() == 0)]
    if programs is not None:
        lines += [f'export PATH={shlex.quote(str(programs))}:"$PATH"', "unset OPAL_PREFIX", _ONE_MACHINE]
    return "\n".join(lines)


def installed_programs() -> dict[str, Path]:
    """By name, those of each environment that was installed for this AiiDA folder and is still whole."""
    prefixes = _read_record()
    return {
        program: prefix / "bin" / program
        for package in PACKAGES
        if (prefix := prefixes.get(package.name)) and not _missing(package, prefix)
        for program in package.programs
    }


def record_environment(package: Package, prefix: Path | None) -> None:
    """Note where a package is, or with None that it is nowhere."""
    prefixes = {name: str(path) for name, path in (_read_record() | {package.name: prefix}).items() if path}
    with replacing(_record()) as scratch:
        scratch.write_text(json.dumps({"format_version": VERSION, "environments": prefixes}, indent=2))


def install_packages(folder: Path | None, say: Callable[[str], None]) -> None:
    """Install what is missing or broken: in `folder`, or else where it was before, or else beside AiiDA's profiles."""
    before = _read_record()
    for package in PACKAGES:
        usual = before.get(package.name) or _record().with_suffix("") / package.name
        prefix = usual if folder is None else folder.expanduser().resolve() / package.name
        if os.pathsep in str(prefix):
            raise InputError(f"{prefix}: PATH cannot hold a folder with {os.pathsep!r} in it; give another --folder")
        check_folder(prefix.parent)
        make_folder(prefix.parent)
        with (prefix.parent / ".tdagwph.lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                say(f"Waiting for another installation in {prefix.parent} to end.")
                fcntl.flock(lock, fcntl.LOCK_EX)
            _install(package, prefix, lock, say)
            record_environment(package, prefix)


def _install(package: Package, prefix: Path, lock: IO[str], say: Callable[[str], None]) -> None:
    """A mark beside the environment says that it is ours to replace, and whether it was finished."""
    mark = prefix.with_name(f".{package.name}.tdagwph")
    if os.path.lexists(prefix):
        unfinished = mark.exists() and mark.read_text() != "finished"
        if (problem := "its installation was not finished" if unfinished else _problem(package, prefix)) is None:
            say(f"{package.title} is already in {prefix}.")
            return
        if not mark.exists() or prefix.is_symlink():
            raise InputError(
                f"{prefix}: was not made by this command, and {problem}. Move it, or give another --folder"
            )
        say(f"{package.title} is installed again, since {problem}.")
    manager, log = _manager(), prefix.with_name(f"{package.name}.log")
    if _read_record().get(package.name) == prefix:
        record_environment(package, None)
    mark.write_text("begun")
    shutil.rmtree(prefix, ignore_errors=True)
    say(f"Installing {package.title} in {prefix} with {Path(manager).name}; this may take some minutes.")
    command = [manager, "create", "--yes", "--prefix", str(prefix), "--override-channels", "--channel", "conda-forge"]
    with log.open("w") as output:
        # It holds the lock too, in case it outlives this process.
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        status = subprocess.call([*command, package.spec], pass_fds=[lock.fileno()], **streams)  # type: ignore[arg-type]
    if problem := f"it says: {_last_words(log.read_text(errors='replace'))}" if status else _problem(package, prefix):
        raise InputError(
            f"{Path(manager).name} could not install {package.title} from conda-forge; {problem}. "
            f"Its whole log is {log}, and the same command tries again{_apple_advice()}"
        )
    mark.write_text("finished")


def _apple_advice() -> str:
    """Both programs are built for Intel's Macs, whose builds Rosetta translates."""
    if (platform.system(), platform.machine()) != ("Darwin", "arm64") or os.environ.get("CONDA_SUBDIR") == "osx-64":
        return ""
    return (
        ". If conda-forge has no build for Apple silicon, that will not help. Then run `softwareupdate "
        "--install-rosetta`, and `CONDA_SUBDIR=osx-64 tdagwph setup --install` for the builds for Intel"
    )


def _manager() -> str:
    """A shell often knows them only as functions, and then names their files in its variables."""
    for name in (*MANAGERS, os.environ.get("MAMBA_EXE"), os.environ.get("CONDA_EXE")):
        if found := name and shutil.which(name):
            return found
    raise InputError(
        f"none of {', '.join(MANAGERS)} is on PATH. Install one, and repeat this command; micromamba is a single file "
        "that needs no root: https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html"
    )


def _missing(package: Package, prefix: Path) -> list[str]:
    return [name for name in (*package.programs, "mpirun") if not os.access(prefix / "bin" / name, os.X_OK)]


def _problem(package: Package, prefix: Path) -> str | None:
    """Start it as a job would."""
    if missing := _missing(package, prefix):
        return f"it has no {', '.join(missing)}"
    command = ["/bin/sh", "-c", f"{job_prologue(prefix / 'bin')}\nexec mpirun -np 1 {package.trial} 2>&1"]
    with tempfile.TemporaryDirectory() as scratch:
        try:
            done = subprocess.run(command, cwd=scratch, input=b"", stdout=subprocess.PIPE, timeout=300, check=False)
        except subprocess.TimeoutExpired:
            return f"`mpirun {package.trial}` does not end"
    said = done.stdout.decode(errors="replace")
    return None if package.greeting in said else f"`mpirun {package.trial}` says: {_last_words(said)}"


def _last_words(log: str) -> str:
    lines = [line.strip() for line in log.splitlines() if re.search(r"\w", line)]
    return " ".join(lines[-4:])[-500:].rstrip(".") or "nothing"


def _record() -> Path:
    return Path(get_config(create=True).dirpath).resolve() / "tdagwph-programs.json"


def _read_record() -> dict[str, Path]:
    try:
        stored = json.loads(_record().read_text())
        version, prefixes = stored["format_version"], {name: Path(at) for name, at in stored["environments"].items()}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{_record()}: is damaged; delete it, and run `tdagwph setup --install`") from error
    if version != VERSION:
        raise InputError(f"{_record()}: was written by a later release; upgrade aiida-tdagwph")
    return prefixes

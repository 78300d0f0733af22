"""Where each kind of job runs, and with which options."""

import difflib
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

from aiida import orm
from aiida.common.exceptions import AiidaException
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation
from aiida_tdagwph.calculations.resources import PER_NODE, RANKS, Hardware, granted_ranks
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import JOB_KINDS, CampaignFile, JobTable
from aiida_tdagwph.profile.computer import gw_codes, local_code, local_codes, local_options, usable_cores
from aiida_tdagwph.workflows.builders.gw_protocols import PROGRAMS
from aiida_tdagwph.workflows.builders.protocols import WALL_TIME, with_one_process
from aiida_tdagwph.workflows.provenance.folders import computer_problem

DFT_KINDS = "pw", "ph", "epw", "conversion"
_SHARE_OF_ALL = {"cores", "resources", "withmpi", "mpirun_extra_params"}  # which the serial jobs leave alone


@dataclass(frozen=True)
class Place:
    code: orm.AbstractCode
    options: dict[str, Any]
    pools: int
    hardware: Hardware

    @property
    def inputs(self) -> dict[str, Any]:
        """Of a job of `tdagwph`."""
        return {"code": self.code, "metadata": {"options": dict(self.options)}}

    @property
    def ranks(self) -> tuple[int, int]:
        """Of a job of `tdagwph`: in all, and on each machine."""
        assert self.code.computer is not None
        counts = granted_ranks(self.code.computer, self.options["resources"])
        return (1, 1) if False in (self.options.get("withmpi"), self.code.with_mpi) else counts

    def __str__(self) -> str:
        queue = self.options.get("queue_name")
        return (
            self.code.full_label
            + f", queue {queue}" * bool(queue)
            + f", GPUs: {self.hardware.gpus}" * bool(self.hardware.gpus)
        )


def gw_kinds(campaign: CampaignFile) -> tuple[str, ...]:
    """The kinds of job that its GW consists of."""
    assert campaign.keys.gw is not None
    programs = {name.lower(): kinds for name, kinds in PROGRAMS.items()}
    return "pw", *programs[campaign.keys.gw.program], "conversion"


def find_places(campaign: CampaignFile, dft: bool, gw: bool = False) -> dict[str, Place]:
    """By kind of job; those of `dft` and `gw` only on request. What the file leaves out runs on this machine."""
    together = dict.fromkeys([*DFT_KINDS * dft, *(gw_kinds(campaign) if gw else ())])
    here = cache(lambda: gw_codes(campaign.keys.gw.program) if gw and campaign.keys.gw else local_codes())
    places = {}
    code: orm.AbstractCode
    for kind in [*together, "dynamics", "merge"]:
        given = _table(campaign, kind)
        label, computer, pools = given.pop("code", None), given.pop("computer", None), given.pop("pools", 1)
        label = label or (computer and f"{JOB_KINDS[kind]}@{computer}")
        try:
            hardware = Hardware(**{key.name: given.pop(key.name, None) for key in fields(Hardware)})
            hardware.device(campaign.run.get("solver", {}).get("device"))
            _check_options(given, kind)
            engine = JOB_KINDS[kind] == "tdagwph"
            code = orm.load_code(label) if label else local_code() if engine else here()[kind]
            if code.computer is None or not code.computer.is_configured:
                raise InputError(f"the computer of {code.full_label} is not configured; see `verdi computer configure`")
            given = hardware.options(given, code.computer, threaded=engine)
            if label is None:
                options = recursive_merge(_local_options(kind, campaign.keys.max_concurrent), given)
                if "resources" in given and "withmpi" not in given:
                    options.pop("withmpi", None)
            else:
                options = {"max_wallclock_seconds": WALL_TIME} | given
            if engine or kind == "p2y":
                options = with_one_process(options, code.computer)
                granted_ranks(code.computer, options["resources"])  # AiiDA would refuse them only after the DFT
        except (InputError, AiidaException) as error:
            raise InputError(f"{campaign.path}: [jobs.{kind}]: {error}") from error
        places[kind] = Place(code, options, pools, hardware)
    if problem := computer_problem(places[kind].code for kind in together):
        raise InputError(f"{campaign.path}: [jobs]: {problem}. Each can have its own queue")
    return places


def _table(campaign: CampaignFile, kind: str) -> dict[str, Any]:
    shared, specific = (
        table.model_dump(exclude_none=True) if (table := campaign.keys.jobs.get(name)) else {} for name in ("all", kind)
    )
    if "code" in shared:
        raise InputError(f"{campaign.path}: [jobs.all] takes a `computer`; a `code` belongs to one kind of job")
    if kind in ("conversion", "merge", "p2y"):
        shared = {key: value for key, value in shared.items() if key not in _SHARE_OF_ALL}
    # These two keys say how many processes there are.
    if specific.keys() & {"gpus", "cores"} and isinstance(shared.get("resources"), dict):
        shared["resources"] = {key: value for key, value in shared["resources"].items() if key not in (PER_NODE, RANKS)}
    return shared | specific


def _check_options(options: dict[str, Any], kind: str) -> None:
    ports: Any = DynamicsCalculation.spec_options
    known = ports.keys() - {"keep_excitons"} - ({"checkpoint_every_seconds", "frugal"} if kind != "dynamics" else set())
    for key, value in options.items():
        if key not in known:
            close = difflib.get_close_matches(key, [*known, *JobTable.model_fields], 1)
            raise InputError(
                f'"{key}" is no option of this job' + "".join(f'; did you mean "{name}"?' for name in close)
            )
        if error := ports[key].validate(value):
            raise InputError(f"{key} = {value!r}: {error.message}")


def _local_options(kind: str, concurrent: int) -> dict[str, Any]:
    """Each of the jobs that run side by side gets its share of the cores."""
    if kind == "p2y":
        return local_options(1)
    if JOB_KINDS[kind] != "tdagwph":
        return local_options(max(1, local_options()["resources"]["num_mpiprocs_per_machine"] // concurrent))
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(max(1, usable_cores() // concurrent)))
    return {"environment_variables": threads}

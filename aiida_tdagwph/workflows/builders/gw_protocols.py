"""The inputs of GW and its kernel, from a protocol."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from aiida_quantumespresso.workflows.protocols.utils import recursive_merge as merged

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.workflows.builders.protocols import protocol_inputs, with_jobs

FILE = Path(__file__).with_suffix(".yaml")
FIRST_FILE = FILE.with_name("gw_protocols_1.yaml")
PROGRAMS = {"BerkeleyGW": ("pw2bgw", "epsilon", "sigma"), "Yambo": ("p2y", "yambo")}  # as `codes` names them
NO_EXPLICIT_KERNEL = "the explicit kernel needs GW by BerkeleyGW; with Yambo, use the projected one"
_KERNEL_PROGRAMS = "pw2bgw", "kernel", "absorption"


def gw_code(codes: Collection[str]) -> str:
    """Yambo if `codes` has it and lacks BerkeleyGW's sigma."""
    return "Yambo" if "yambo" in codes and "sigma" not in codes else "BerkeleyGW"


def gw_inputs(
    protocol: str | None,
    codes: Mapping[str, Any],
    parts: Collection[str],
    options: dict[str, Any],
    pools: int,
    file: Path = FILE,
) -> dict[str, Any]:
    """The namespaces of a `GwBseWorkChain` that `parts` names."""
    tables = protocol_inputs(protocol, file)
    if gw_code(codes) == "Yambo":
        tables["gw"] = merged(tables["gw"], tables.get("gw_by_yambo", {}))
    inputs = {part: namespace for part, namespace in tables.items() if part in parts}
    if "bse" in parts and gw_code(codes) == "Yambo":
        raise InputError(NO_EXPLICIT_KERNEL)
    jobs: dict[Any, str] = {("gw", "nscf", "pw"): "pw"} | {("gw", name): name for name in PROGRAMS[gw_code(codes)]}
    jobs |= {("bse", name): name for name in _KERNEL_PROGRAMS} | {(part, "conversion"): "tdagwph" for part in parts}
    if gw_code(codes) != "Yambo":
        inputs.get("gw", {}).pop("yambo", None)
    return with_jobs(inputs, {path: name for path, name in jobs.items() if path[0] in parts}, codes, options, pools)


def with_overrides(inputs: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Both have the namespace `gw`, or lack it. A variable of Yambo replaces the protocol's in any letter case."""
    inputs, given = merged(inputs, overrides), overrides
    for key in "gw", "yambo", "parameters":
        given = given.get(key, {}) if isinstance(given, dict) else {}
    if given and isinstance(given, dict):
        job, names = inputs["gw"]["yambo"], {str(name).lower() for name in given}
        kept = {name: value for name, value in job["parameters"].items() if str(name).lower() not in names}
        inputs["gw"]["yambo"] = job | {"parameters": kept | given}
    return inputs

"""The inputs of GW and its kernel, from a protocol."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from aiida_tdagwph.workflows.builders.protocols import protocol_inputs, with_jobs

FILE = Path(__file__).with_suffix(".yaml")
_JOBS: dict[Any, str] = {
    ("gw", "nscf", "pw"): "pw",
    **{("gw", name): name for name in ("pw2bgw", "epsilon", "sigma")},
    **{("bse", name): name for name in ("pw2bgw", "kernel", "absorption")},
    **{(part, "conversion"): "tdagwph" for part in ("gw", "bse")},
}


def gw_inputs(
    protocol: str | None, codes: Mapping[str, Any], parts: Collection[str], options: dict[str, Any], pools: int
) -> dict[str, Any]:
    """The namespaces of a `GwBseWorkChain` that `parts` names."""
    inputs = {part: namespace for part, namespace in protocol_inputs(protocol, FILE).items() if part in parts}
    return with_jobs(inputs, {path: name for path, name in _JOBS.items() if path[0] in parts}, codes, options, pools)

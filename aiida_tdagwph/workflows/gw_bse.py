"""From a Material of DFT to one with G0W0, and on request to a System with BerkeleyGW's kernel at every momentum."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin

from aiida_tdagwph.calculations.ports import optional_outputs
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.workflows.bse import BseWorkChain
from aiida_tdagwph.workflows.builders import gw_protocols, protocols
from aiida_tdagwph.workflows.gw import GwWorkChain
from aiida_tdagwph.workflows.outline.stage import Stage, optional


def _validate_inputs(inputs: Mapping[str, Any], ports: Mapping[str, Any]) -> str | None:
    if inputs.get("bse") and inputs.get("gw", {}).get("yambo"):
        return gw_protocols.NO_EXPLICIT_KERNEL
    return None if inputs.get("gw") or inputs.get("bse") else "give the inputs under `gw`, under `bse`, or both"


class GwBseWorkChain(ProtocolMixin, Stage):
    """Runs GW, the explicit kernel, or both. Without `gw`, the Material must come from an earlier GW run."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("material", valid_type=MaterialData, help="A Material from a work chain, whose folders were kept.")
        spec.expose_inputs(GwWorkChain, namespace="gw", exclude=("material",), namespace_options=optional())
        spec.inputs["gw"].help = "The inputs of `tdagwph.gw`."
        spec.expose_inputs(BseWorkChain, namespace="bse", exclude=("material",), namespace_options=optional())
        spec.inputs["bse"].help = "The inputs of `tdagwph.bse`, which builds the explicit kernel."
        spec.inputs.validator = _validate_inputs
        spec.output("material", valid_type=MaterialData, help="The Material with GW, even if the kernel fails.")
        spec.expose_outputs(GwWorkChain, include=("quasiparticles",))
        spec.outputs["quasiparticles"].required = False
        optional_outputs(spec, orm.SinglefileData, system="The System file, if `bse` was given.")
        spec.outline(cls.run_gw, cls.run_bse, cls.inspect_bse)

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return gw_protocols.FILE

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Mapping[str, orm.AbstractCode | str],
        material: MaterialData,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | Path | None = None,
        *,
        explicit_kernel: bool = False,
        options: Mapping[str, Any] | None = None,
        pools: int = 1,
    ) -> ProcessBuilder:
        """A builder with a protocol's inputs.

        :param codes: as `pw` and `tdagwph`, and either `pw2bgw`, `epsilon` and `sigma` or `p2y` and `yambo`, on the
            computer of the Material's folders.
        :param explicit_kernel: whether to make a System too. That needs the codes `kernel` and `absorption`.
        """
        parts = ("gw", "bse") if explicit_kernel else ("gw",)
        inputs = gw_protocols.gw_inputs(protocol, codes, parts, dict(options or {}), pools)
        return protocols.filled_builder(
            cls, gw_protocols.with_overrides(inputs, protocols.read_overrides(overrides)) | {"material": material}
        )

    def run_gw(self) -> None:
        if "gw" in self.inputs:
            inputs = self.exposed_inputs(GwWorkChain, "gw", agglomerate=False)
            self.launch(GwWorkChain, "gw", {**inputs, "material": self.inputs.material})

    def run_bse(self) -> ExitCode | None:
        if "gw" not in self.inputs:
            self.out("material", self.inputs.material)
        elif failure := self.passed_on(self.ctx.gw):
            return failure
        else:
            self.out_many({name: self.ctx.gw.outputs[name] for name in ("material", "quasiparticles")})
        if "bse" in self.inputs:
            inputs = self.exposed_inputs(BseWorkChain, "bse", agglomerate=False)
            self.launch(BseWorkChain, "bse", {**inputs, "material": self.outputs["material"]})
        return None

    def inspect_bse(self) -> ExitCode | None:
        if "bse" not in self.inputs:
            return None
        if self.ctx.bse.is_finished_ok:
            self.out("system", self.ctx.bse.outputs.system)
        return self.passed_on(self.ctx.bse)

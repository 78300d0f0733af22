"""The whole TD-aGW-ph method, from a structure or a stored Material to the spectra."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, if_
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin, recursive_merge

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation, job_settings
from aiida_tdagwph.calculations.ports import optional_inputs
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.data.structure import as_structure
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import lower_keys
from aiida_tdagwph.settings.plausibility import check_units
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.workflows.base import DynamicsBaseWorkChain
from aiida_tdagwph.workflows.builders import gw_protocols, protocols
from aiida_tdagwph.workflows.foresight import later_problem
from aiida_tdagwph.workflows.gw_bse import GwBseWorkChain
from aiida_tdagwph.workflows.material import MaterialWorkChain
from aiida_tdagwph.workflows.outline.cleaning import clean_folders
from aiida_tdagwph.workflows.outline.stage import Stage, optional

KERNELS = "model", "projected", "explicit"


def gw_parts(source: orm.StructureData | MaterialData, kernel: str | None, redo: bool = False) -> list[str]:
    """Which of the namespaces `gw` and `bse` a kernel needs. With `redo`, GW runs in any case."""
    has_gw = isinstance(source, MaterialData) and source.base.attributes.get("gw", False)
    return ["gw"] * (redo or (kernel in KERNELS[1:] and not has_gw)) + ["bse"] * (kernel == "explicit")


def _kernel(inputs: Mapping[str, Any]) -> str | None:
    return inputs["kernel"].value if "kernel" in inputs else None


def dynamics_settings(inputs: Mapping[str, Any]) -> Settings:
    """The engine's settings, before its crystal exists."""
    return job_settings({**inputs["dynamics"], "system" if _kernel(inputs) == "explicit" else "material": None})


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    if ("material" in inputs) == bool(inputs.get("crystal")):
        return "give either a stored `material`, or the inputs under `crystal` that make one"
    kernel, has_gw = _kernel(inputs), "material" in inputs and inputs["material"].base.attributes.get("gw", False)
    if kernel not in (None, *KERNELS):
        return f"`kernel` must be one of {', '.join(KERNELS)}"
    if kernel in KERNELS[1:] and not (has_gw or inputs.get("gw")):
        return f"the {kernel} kernel needs the inputs under `gw`, or a Material that has GW"
    if (kernel == "explicit") != bool(inputs.get("bse")):
        return 'the inputs under `bse` and `kernel` = "explicit" go together'
    if inputs.get("bse") and inputs.get("gw", {}).get("yambo"):
        return gw_protocols.NO_EXPLICIT_KERNEL
    try:
        check_units(settings := dynamics_settings(inputs))  # so that a slip of the pen costs no DFT
    except InputError as error:
        return str(error)
    if kernel == "projected" and (settings.kernel.model or settings.kernel.screening_length_angstrom):
        return "the parameters' [kernel] asks for the model, and `kernel` for the projected one"
    return None


@calcfunction
def choose_model_kernel(parameters: orm.Dict) -> orm.Dict:
    """The tables of a run file, with [kernel] model = true."""
    return orm.Dict(recursive_merge(lower_keys(parameters.get_dict(), "parameters"), {"kernel": {"model": True}}))


class TdagwphWorkChain(ProtocolMixin, Stage):
    """From a structure or a Material to the dynamics. It ends with the exit code of any part that fails."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        optional_inputs(spec, MaterialData, material="A stored Material, in place of `crystal`. No DFT then runs.")
        exclude = "clean_workdir", "stop_after"
        spec.expose_inputs(MaterialWorkChain, namespace="crystal", exclude=exclude, namespace_options=optional())
        spec.inputs["crystal"].help = "The inputs of `tdagwph.material`, in place of `material`."
        optional_inputs(
            spec, orm.Str, kernel=f"One of {', '.join(KERNELS)}. The default is the best that the Material has."
        )
        spec.expose_inputs(GwBseWorkChain, include=("gw", "bse"))
        spec.expose_inputs(DynamicsCalculation, namespace="dynamics", exclude=("material", "system"))
        spec.inputs["dynamics"].help = "The inputs of `tdagwph.dynamics`."
        spec.expose_inputs(DynamicsBaseWorkChain, include=("max_iterations",))
        optional_inputs(
            spec, orm.Bool, clean_workdir="Whether to remove the folders of this run's jobs after a success."
        )
        spec.inputs.validator = _validate_inputs
        spec.output("material", valid_type=MaterialData, help="The last Material that was made, even after a failure.")
        spec.expose_outputs(GwBseWorkChain, exclude=("material",))
        spec.expose_outputs(
            MaterialWorkChain, namespace="crystal", exclude=("material",), namespace_options={"required": False}
        )
        spec.outputs["crystal"].help = "The outputs of `tdagwph.material`."
        spec.expose_outputs(DynamicsBaseWorkChain)
        for label, code in DynamicsBaseWorkChain.exit_codes.items():
            if label not in spec.exit_codes:
                spec.exit_code(code.status, label, code.message, code.invalidates_cache)
        crystal = if_(cls.needs_material)(cls.run_material, cls.inspect_material)  # type: ignore[arg-type]
        spec.outline(crystal, cls.run_gw, cls.run_dynamics, cls.inspect_dynamics)

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return protocols.FILE

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Mapping[str, orm.AbstractCode | str],
        source: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | Path | None = None,
        *,
        kernel: str | None = None,
        parameters: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        **choices: Any,
    ) -> ProcessBuilder:
        """A builder for a structure, or for a stored Material, which needs only the code `tdagwph`.

        :param kernel: "projected" and "explicit" add the GW that is missing, with the codes of `GwBseWorkChain`.
        :param parameters: the tables of a run file. A protocol concerns the Material alone.
        :param choices: the other arguments of `MaterialWorkChain.get_builder_from_protocol`.
        """
        source = source if isinstance(source, MaterialData) else as_structure(source)
        overrides = protocols.read_overrides(overrides)
        dynamics = protocols.job_inputs(codes, "tdagwph", dict(options or {})) | {"parameters": dict(parameters or {})}
        inputs: dict[str, Any] = {"dynamics": dynamics}
        parts = gw_parts(source, kernel, redo="gw" in overrides)
        inputs |= gw_protocols.gw_inputs(protocol, codes, parts, dict(options or {}), choices.get("pools", 1))
        inputs |= {} if kernel is None else {"kernel": kernel}
        if isinstance(source, MaterialData):
            if (protocol and not parts) or choices.keys() - ({"pools"} if parts else set()) or "crystal" in overrides:
                raise InputError("a stored Material runs no DFT, so a protocol or settings for DFT would do nothing")
            inputs["material"] = source
        else:
            crystal_overrides = overrides.pop("crystal", None)
            crystal = MaterialWorkChain.get_builder_from_protocol(
                codes, source, protocol, crystal_overrides, options=options, **choices
            )
            inputs["crystal"] = crystal._inputs(prune=True)
        return protocols.filled_builder(cls, gw_protocols.with_overrides(inputs, overrides))

    @classmethod
    def get_builder_from_run(cls, node: orm.WorkChainNode) -> ProcessBuilder:
        """A builder with the inputs of an earlier run, which repeats nothing that its Material needed."""
        if node.process_label != cls.__name__:
            raise InputError(f"node {node.pk} is no {cls.__name__}")
        builder: Any = node.get_builder_restart()
        if "material" in node.outputs:
            builder.pop("crystal", None)
            builder.material = node.outputs.material
            if "quasiparticles" in node.outputs:
                builder.pop("gw", None)
        elif node.called:
            builder.pop("crystal")
            builder.crystal = MaterialWorkChain.get_builder_from_run(node)._inputs(prune=True)
        return builder

    def needs_material(self) -> bool:
        return "material" not in self.inputs

    def run_material(self) -> ExitCode | None:
        if problem := later_problem(self.inputs, dynamics_settings(self.inputs)):
            return self.fail(*problem)
        self.launch(MaterialWorkChain, "crystal", self.exposed_inputs(MaterialWorkChain, "crystal", agglomerate=False))
        return None

    def inspect_material(self) -> ExitCode | None:
        for link in self.ctx.crystal.base.links.get_outgoing(link_type=LinkType.RETURN):
            if link.link_label != "material":
                self.out(f"crystal.{link.link_label.replace('__', '.')}", link.node)
        return self.passed_on(self.ctx.crystal)

    def run_gw(self) -> ExitCode | None:
        self.ctx.material = self.ctx.crystal.outputs.material if self.needs_material() else self.inputs.material
        if parts := {part: self.inputs[part] for part in ("gw", "bse") if part in self.inputs}:
            if not self.needs_material() and (problem := later_problem(self.inputs, dynamics_settings(self.inputs))):
                self.out("material", self.ctx.material)
                return self.fail(*problem)
            self.launch(GwBseWorkChain, "gw_bse", {**parts, "material": self.ctx.material})
        return None

    def run_dynamics(self) -> ExitCode | None:
        child, made = self.ctx.get("gw_bse"), {"material": self.ctx.material}
        if child is not None:
            made |= child.base.links.get_outgoing(link_type=LinkType.RETURN).nested()
        self.out_many(made)
        if child is not None and (failure := self.passed_on(child)):
            return failure
        job = self.exposed_inputs(DynamicsCalculation, "dynamics", agglomerate=False)
        source = "system" if "system" in made else "material"
        job[source] = made[source]
        if _kernel(self.inputs) == "model" and made["material"].base.attributes.get("gw", False):
            job["parameters"] = choose_model_kernel(job.get("parameters", orm.Dict()))
        self.launch(DynamicsBaseWorkChain, "dynamics", {"dynamics": job, "max_iterations": self.inputs.max_iterations})
        return None

    def inspect_dynamics(self) -> ExitCode | None:
        if failure := self.passed_on(self.ctx.dynamics):
            return failure
        self.out_many(self.exposed_outputs(self.ctx.dynamics, DynamicsBaseWorkChain))
        if self.inputs.get("clean_workdir"):
            clean_folders(self)
        return None

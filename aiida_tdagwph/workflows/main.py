"""The whole TD-aGW-ph method, from a structure or a stored Material to the spectra."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ExitCode, ProcessBuilder, if_
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin, recursive_merge

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation, job_settings
from aiida_tdagwph.crystal.grid import Grid
from aiida_tdagwph.crystal.valleys import find_valleys
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.workflows import folders, protocols
from aiida_tdagwph.workflows.base import DynamicsBaseWorkChain
from aiida_tdagwph.workflows.material import MaterialWorkChain
from aiida_tdagwph.workflows.stage import Stage, optional


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    if ("material" in inputs) == bool(inputs.get("crystal")):
        return "give either a stored `material`, or the inputs under `crystal` that make one"
    try:
        job_settings({**inputs["dynamics"], "material": None})  # so that a slip of the pen costs no DFT
    except InputError as error:
        return str(error)
    return None


class TdagwphWorkChain(ProtocolMixin, Stage):
    """It has the outputs of the dynamics, and ends with the exit code of the part that failed."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("material", valid_type=MaterialData, required=False, help="With it, no DFT runs.")
        exclude = "clean_workdir", "stop_after"
        spec.expose_inputs(MaterialWorkChain, namespace="crystal", exclude=exclude, namespace_options=optional())
        spec.expose_inputs(DynamicsCalculation, namespace="dynamics", exclude=("material", "system"))
        spec.expose_inputs(DynamicsBaseWorkChain, include=("max_iterations",))
        spec.input("clean_workdir", valid_type=orm.Bool, required=False, help="Empty own folders after a success.")
        spec.inputs.validator = _validate_inputs
        spec.output("material", valid_type=MaterialData)
        spec.expose_outputs(
            MaterialWorkChain, namespace="crystal", exclude=("material",), namespace_options={"required": False}
        )
        spec.expose_outputs(DynamicsBaseWorkChain)
        for label, code in DynamicsBaseWorkChain.exit_codes.items():
            if label not in spec.exit_codes:
                spec.exit_code(code.status, label, code.message, code.invalidates_cache)
        crystal = if_(cls.needs_material)(cls.run_material, cls.inspect_material)  # type: ignore[arg-type]
        spec.outline(crystal, cls.run_dynamics, cls.inspect_dynamics)

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return protocols.FILE

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Mapping[str, orm.AbstractCode | str],
        source: orm.StructureData | MaterialData,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | Path | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        **choices: Any,
    ) -> ProcessBuilder:
        """A builder for a structure, or for a stored Material, which needs only the code `tdagwph`.

        :param parameters: the tables of a run file. A protocol concerns the Material alone.
        :param choices: the other arguments of `MaterialWorkChain.get_builder_from_protocol`.
        """
        overrides = protocols.read_overrides(overrides)
        dynamics = protocols.job_inputs(codes, "tdagwph", dict(options or {})) | {"parameters": dict(parameters or {})}
        inputs: dict[str, Any] = {"dynamics": dynamics}
        if isinstance(source, MaterialData):
            if protocol or choices or "crystal" in overrides:
                raise InputError("a stored Material runs no DFT, so a protocol or settings for DFT would do nothing")
            inputs["material"] = source
        else:
            own = overrides.pop("crystal", None)
            crystal = MaterialWorkChain.get_builder_from_protocol(
                codes, source, protocol, own, options=options, **choices
            )
            inputs["crystal"] = crystal._inputs(prune=True)
        return protocols.filled_builder(cls, recursive_merge(inputs, overrides))

    @classmethod
    def get_builder_from_run(cls, node: orm.WorkChainNode) -> ProcessBuilder:
        """A builder with the inputs of an earlier run, which repeats nothing that its Material needed."""
        if node.process_label != cls.__name__:
            raise InputError(f"node {node.pk} is no {cls.__name__}")
        builder: Any = node.get_builder_restart()
        if "material" in node.outputs:
            builder.pop("crystal", None)
            builder.material = node.outputs.material
        elif node.called:
            builder.pop("crystal")
            builder.crystal = MaterialWorkChain.get_builder_from_run(node)._inputs(prune=True)
        return builder

    def needs_material(self) -> bool:
        return "material" not in self.inputs

    def run_material(self) -> ExitCode | None:
        inputs = self.exposed_inputs(MaterialWorkChain, "crystal", agglomerate=False)
        if problem := "structure" in inputs and self._valley_problem(inputs.structure):
            return self.fail("ERROR_GRIDS_DO_NOT_MATCH", problem)
        self.launch(MaterialWorkChain, "crystal", inputs)
        return None

    def _valley_problem(self, structure: orm.StructureData) -> str | None:
        """The engine would refuse its grid only after the DFT."""
        settings = job_settings({**self.inputs.dynamics, "material": None})
        try:
            lattice = folders.layer_of(structure).lattice
        except InputError:
            return None  # the Material's own check says why
        if settings.valleys is None or settings.valleys.discs or not settings.valleys.enabled:
            return None
        try:
            find_valleys(
                np.array([*lattice[:2], [0, 0, 1]]), Grid(settings.grid.size), settings.valleys.radius_per_angstrom
            )
        except InputError as error:
            return str(error)
        return None

    def inspect_material(self) -> ExitCode | None:
        for link in self.ctx.crystal.base.links.get_outgoing(link_type=LinkType.RETURN):
            if link.link_label != "material":
                self.out(f"crystal.{link.link_label.replace('__', '.')}", link.node)
        return self.passed_on(self.ctx.crystal)

    def run_dynamics(self) -> None:
        material = self.ctx.crystal.outputs.material if self.needs_material() else self.inputs.material
        self.out("material", material)
        job = {**self.exposed_inputs(DynamicsCalculation, "dynamics", agglomerate=False), "material": material}
        self.launch(DynamicsBaseWorkChain, "dynamics", {"dynamics": job, "max_iterations": self.inputs.max_iterations})

    def inspect_dynamics(self) -> ExitCode | None:
        if failure := self.passed_on(self.ctx.dynamics):
            return failure
        self.out_many(self.exposed_outputs(self.ctx.dynamics, DynamicsBaseWorkChain))
        if self.inputs.get("clean_workdir"):
            self.report(f"cleaned {folders.clean_folders(self.node)} remote folders")
        return None

"""The first stage: a standard cell, the checks that need no phonons, and the ground state."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, if_
from aiida_pseudo.data.pseudo import UpfData
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin, recursive_merge
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain
from aiida_quantumespresso.workflows.pw.relax import PwRelaxWorkChain

from aiida_tdagwph.crystal.electrons.projections import gap_problem
from aiida_tdagwph.crystal.lattice.layer import Layer, vacuum_problem
from aiida_tdagwph.data.structure import as_structure
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso.properties import Geometry, parse_residuals
from aiida_tdagwph.formats.espresso.upf import pseudo_problem
from aiida_tdagwph.profile.pseudos import pseudo_header
from aiida_tdagwph.workflows.builders import protocols
from aiida_tdagwph.workflows.builders.parts import Codes, Overrides, stage_inputs
from aiida_tdagwph.workflows.outline.stage import Stage, optional, uncached
from aiida_tdagwph.workflows.provenance.folders import job_log, layer_of, system_of

MAGNETIC = 0.05  # Bohr magnetons per cell, summed without their sign
_TRIAL = {"nspin": 2, "noncolin": False, "lspinorb": False, "occupations": "smearing", "degauss": 0.02}
_FILLED_IN = "pw.structure", "pw.pseudos", "pw.parent_folder", "clean_workdir"


@calcfunction
def standardize_structure(structure: orm.StructureData) -> orm.StructureData:
    """The `standard_layer` of a structure, with its masses."""
    layer, masses = layer_of(structure), {kind.symbol: kind.mass for kind in structure.kinds}
    standard = orm.StructureData(cell=layer.lattice.tolist(), pbc=(True, True, False))
    for symbol, position in zip(layer.symbols, layer.positions.tolist(), strict=True):
        standard.append_atom(symbols=symbol, name=symbol, position=position, mass=masses[symbol])
    return standard


def count_electrons(layer: Layer, pseudos: Mapping[str, UpfData]) -> int:
    """In the primitive cell."""
    return round(sum(pseudos[symbol].z_valence or 0 for symbol in layer.symbols))


def input_problem(
    structure: orm.StructureData, pseudos: Mapping[str, UpfData], system: Mapping[str, Any]
) -> tuple[str, object] | None:
    """An exit code's label and its reason, if one can be told without a job. `system` is pw.x's namelist."""
    try:
        layer = layer_of(structure)
    except InputError as error:
        return "ERROR_INVALID_STRUCTURE", error
    if problem := vacuum_problem(layer):
        return "ERROR_TOO_LITTLE_VACUUM", problem
    try:
        headers = {element: pseudo_header(pseudo) for element, pseudo in pseudos.items()}
    except InputError as error:
        return "ERROR_UNSUITABLE_PSEUDOS", error
    if problem := pseudo_problem(headers, set(layer.symbols), bool(system.get("lspinorb"))):
        return "ERROR_UNSUITABLE_PSEUDOS", problem
    if (electrons := count_electrons(layer, pseudos)) % 2:
        return "ERROR_METAL", f"with an odd number of electrons in its cell, {electrons}, it is a metal or a magnet"
    return None


def stress_job(scf: orm.CalcJobNode) -> Any:
    """The job that tells best how far the structure of this scf job is from equilibrium, if any does.

    That is the stage's job for the stress, the end of its relaxation, or else the scf job itself.
    """
    stage, structure = scf.caller and scf.caller.caller, scf.inputs.structure
    jobs = stage.called_descendants if stage and stage.process_label == GroundStateWorkChain.__name__ else [scf]
    geometry = Geometry(np.array(structure.cell), np.array([site.position for site in structure.sites]))
    merits = {}
    for job in jobs:
        if isinstance(job, orm.CalcJobNode) and job.is_finished and system_of(job).get("nspin") != 2:  # not the trial
            with contextlib.suppress(InputError):
                found, residuals = parse_residuals(job_log(job), "")
                if found.is_congruent(geometry):
                    merits[residuals.stress is not None, residuals.cutoff, job.pk] = job
    return merits[max(merits)] if merits else None


class GroundStateWorkChain(ProtocolMixin, Stage):
    """From a structure in any setting to the folder of its scf run."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, help="The monolayer, in any cell and orientation.")
        spec.input_namespace("pseudos", valid_type=UpfData, help="The pseudopotential of each element.")
        spec.input(
            "check_magnetism",
            valid_type=orm.Bool,
            default=lambda: orm.Bool(True),
            help="Whether a quick trial with spin and smearing first looks for a magnet or a metal.",
        )
        spec.expose_inputs(PwBaseWorkChain, namespace="scf", exclude=_FILLED_IN)
        spec.inputs["scf"].help = "The inputs of aiida-quantumespresso's `PwBaseWorkChain`."
        exclude = "structure", "clean_workdir", "base_init_relax", "base_relax.pw.pseudos"
        spec.expose_inputs(PwRelaxWorkChain, namespace="relax", exclude=exclude, namespace_options=optional())
        spec.inputs["relax"].help = "The inputs of aiida-quantumespresso's `PwRelaxWorkChain`, to relax first."
        spec.expose_inputs(PwBaseWorkChain, namespace="stress", exclude=_FILLED_IN, namespace_options=optional())
        spec.inputs["stress"].help = "The inputs of a `PwBaseWorkChain` that measures the residual stress and forces."
        spec.output(
            "structure",
            valid_type=orm.StructureData,
            help="The structure in the standard setting, relaxed if that was asked for.",
        )
        spec.output("scf_folder", valid_type=orm.RemoteData, help="The folder of the scf job.")
        spec.outline(
            cls.check_inputs,
            if_(cls.should_try_spin)(cls.run_trial, cls.inspect_trial),  # type: ignore[arg-type]
            if_(cls.should_relax)(cls.run_relax, cls.inspect_relax),  # type: ignore[arg-type]
            cls.run_scf,
            cls.inspect_scf,
            cls.run_stress,
            cls.inspect_stress,
        )

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return protocols.FILE

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Codes,
        structure: Any,
        protocol: str | None = None,
        overrides: Overrides = None,
        *,
        spin_orbit: bool = True,
        relax: bool = False,
        pseudos: str | Path | None = None,
        options: Mapping[str, Any] | None = None,
        pools: int = 1,
    ) -> ProcessBuilder:
        """As that of `tdagwph.material`, with the code `pw` alone, and `overrides` nested as this stage's ports are."""
        structure, given = as_structure(structure), {"ground_state": protocols.read_overrides(overrides)}
        choices = protocols.Choices(spin_orbit, relax, pseudos, dict(options or {}), pools)
        inputs = stage_inputs("ground_state", codes, structure, protocol, given, choices)
        inputs = {name: value for name, value in inputs.items() if name in (*cls.spec().inputs, *given["ground_state"])}
        return protocols.filled_builder(cls, inputs | {"structure": structure})

    def check_inputs(self) -> ExitCode | None:
        return self._adopt(self.inputs.structure)

    def _adopt(self, structure: orm.StructureData) -> ExitCode | None:
        system = self.inputs.scf.pw.parameters.get("SYSTEM", {})
        if problem := input_problem(structure, self.inputs.pseudos, system):
            return self.fail(*problem)
        self.ctx.structure = uncached(standardize_structure, structure)
        return None

    def _pseudos(self) -> dict[str, UpfData]:
        return {name: self.inputs.pseudos[name] for name in self.ctx.structure.get_kind_names()}

    def _scf_inputs(self, namespace: str = "scf") -> Any:
        inputs = self.exposed_inputs(PwBaseWorkChain, namespace)
        inputs.pw.update(structure=self.ctx.structure, pseudos=self._pseudos())
        return inputs

    def should_try_spin(self) -> bool:
        return bool(self.inputs.check_magnetism.value)

    def run_trial(self) -> None:
        inputs, moments = self._scf_inputs(), dict.fromkeys(self.ctx.structure.get_kind_names(), 0.3)
        changes = {"SYSTEM": _TRIAL | {"starting_magnetization": moments}, "ELECTRONS": {"conv_thr": 1e-6}}
        inputs.pw.parameters = orm.Dict(recursive_merge(inputs.pw.parameters.get_dict(), changes))
        self.launch(PwBaseWorkChain, "trial", inputs)

    def inspect_trial(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.trial, "ERROR_PW_FAILED"):
            return failure
        values, bands = self.ctx.trial.outputs.output_parameters, self.ctx.trial.outputs.output_band.get_bands()
        if (moment := values["absolute_magnetization"]) > MAGNETIC:
            reason = f"a trial with spin keeps {moment:.2f} Bohr magnetons per cell, and the method needs time reversal"
            return self.fail("ERROR_MAGNET", reason)
        problem = gap_problem(bands[0], round(values["number_of_electrons"] / 2))
        return self.fail("ERROR_METAL", problem) if problem else None

    def should_relax(self) -> bool:
        return "relax" in self.inputs

    def run_relax(self) -> None:
        inputs = self.exposed_inputs(PwRelaxWorkChain, "relax", agglomerate=False)
        inputs.base_relax.pw.pseudos = self._pseudos()
        self.launch(PwRelaxWorkChain, "relax", {**inputs, "structure": self.ctx.structure})

    def inspect_relax(self) -> ExitCode | None:
        relax = self.ctx.relax
        return self.failure(relax, "ERROR_RELAX_FAILED") or self._adopt(relax.outputs.output_structure)

    def run_scf(self) -> None:
        self.launch(PwBaseWorkChain, "scf", self._scf_inputs())

    def inspect_scf(self) -> ExitCode | None:
        if failure := self.failure(self.ctx.scf, "ERROR_PW_FAILED"):
            return failure
        self.out_many({"structure": self.ctx.structure, "scf_folder": self.ctx.scf.outputs.remote_folder})
        return None

    def run_stress(self) -> None:
        if "stress" in self.inputs:
            self.launch(PwBaseWorkChain, "stress", self._scf_inputs("stress"))

    def inspect_stress(self) -> None:
        """Before the phonons are paid for. No result depends on this job, so its failure is only a warning."""
        if "stress" in self.ctx and not self.ctx.stress.is_finished_ok:
            self.logger.warning(f"the stress is unknown, since PwBaseWorkChain<{self.ctx.stress.pk}> failed")
        if job := stress_job(self.ctx.scf.outputs.remote_folder.creator):
            residuals = parse_residuals(job_log(job), "")[1]
            self.report(residuals.describe(self.ctx.structure.cell_lengths[2]))
            if residuals.warning:
                self.logger.warning(residuals.warning)

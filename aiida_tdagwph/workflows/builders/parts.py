"""`get_builder_from_protocol` for the parts of the method. Each gets the inputs that the whole would give it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

from aiida import orm
from aiida.engine import ProcessBuilder
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge as merged

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.workflows.builders import gw_protocols, protocols
from aiida_tdagwph.workflows.provenance import folders

Codes: TypeAlias = Mapping[str, orm.AbstractCode | str]
Overrides: TypeAlias = Mapping[str, Any] | Path | None
_GRIDS = "kpoints", "qpoints"


def stage_inputs(
    stage: str,
    codes: Codes,
    structure: orm.StructureData,
    protocol: str | None,
    overrides: dict[str, Any],
    choices: protocols.Choices,
) -> dict[str, Any]:
    """Those of one stage of a Material, and the two grids. The `overrides` are nested as the whole Material's."""
    inputs = protocols.material_inputs(protocols.protocol_inputs(protocol), codes, structure, overrides, choices, stage)
    return {name: inputs[name] for name in _GRIDS} | inputs[stage]


def scf_job(folder: orm.RemoteData) -> Any:
    """The job that made a ground state, if later stages can build on it."""
    if reason := folders.scf_problem(folder):
        raise InputError(reason)
    return folders.job_of(folder)


class AfterGroundState(ProtocolMixin):
    """A stage of a Material that begins from the folder of scf."""

    stage: ClassVar[str]

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return protocols.FILE

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Codes,
        scf_folder: orm.RemoteData,
        protocol: str | None = None,
        overrides: Overrides = None,
        *,
        options: Mapping[str, Any] | None = None,
        pools: int = 1,
    ) -> ProcessBuilder:
        """A builder with a protocol's inputs. The `overrides` are nested as this stage's ports are."""
        scf, given = scf_job(scf_folder), protocols.read_overrides(overrides)
        known = {"ground_state": {"pseudos": dict(scf.inputs.pseudos)}} | cls._known(scf, given)
        known |= {name: given[name] for name in _GRIDS if name in given} | {cls.stage: given}
        choices = protocols.Choices(
            bool(folders.system_of(scf).get("noncolin")), False, None, dict(options or {}), pools
        )
        inputs = stage_inputs(cls.stage, codes, scf.inputs.structure, protocol, known, choices)
        unused = set(_GRIDS) - {*cls.spec().inputs, *given}  # type: ignore[attr-defined]
        inputs = {name: value for name, value in inputs.items() if name not in unused}
        return protocols.filled_builder(cls, inputs | {"scf_folder": scf_folder})

    @classmethod
    def _known(cls, scf: Any, overrides: dict[str, Any]) -> dict[str, Any]:
        """What the earlier stages have settled, as overrides of the whole Material."""
        return {}


class AfterMaterial(ProtocolMixin):
    """GW or the explicit kernel of a stored Material."""

    part: ClassVar[str]

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return gw_protocols.FILE

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Codes,
        material: orm.SinglefileData,
        protocol: str | None = None,
        overrides: Overrides = None,
        *,
        options: Mapping[str, Any] | None = None,
        pools: int = 1,
    ) -> ProcessBuilder:
        """A builder with a protocol's inputs. The `overrides` are nested as this part's ports are."""
        inputs = gw_protocols.gw_inputs(protocol, codes, [cls.part], dict(options or {}), pools)
        inputs = gw_protocols.with_overrides(inputs, {cls.part: protocols.read_overrides(overrides)})
        return protocols.filled_builder(cls, inputs[cls.part] | {"material": material})


def job_builder(
    chain: Any, namespace: str, code: Any, protocol: str | None, overrides: Overrides, options: Mapping[str, Any] | None
) -> ProcessBuilder:
    """For a chain around one job. A protocol has no keywords for it, since those follow from the jobs before."""
    protocols.protocol_inputs(protocol)  # refuses a name that there is none of
    job = protocols.job_inputs({namespace: code}, namespace, dict(options or {}))
    return protocols.filled_builder(chain, merged({namespace: job}, protocols.read_overrides(overrides)))

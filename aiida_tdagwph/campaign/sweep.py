"""From a campaign file to its plan, and to the inputs of each task."""

import io
import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_tdagwph.calculations.merge import MergeCalculation
from aiida_tdagwph.campaign.crystals import checked_outline, material_builder, material_key, resume
from aiida_tdagwph.campaign.jobs import find_places
from aiida_tdagwph.campaign.ledger import Ledger, find_group
from aiida_tdagwph.campaign.plan import Plan, Row, Task
from aiida_tdagwph.campaign.quasiparticles import check_gw, ground_state, gw_builder, gw_key, resume_gw
from aiida_tdagwph.campaign.rehearsal import rehearse
from aiida_tdagwph.campaign.sharing import Sharing
from aiida_tdagwph.campaign.sources import Source, find_sources, format_sources
from aiida_tdagwph.crystal.electrons.outline import Outline
from aiida_tdagwph.crystal.lattice.layer import vacuum_problem
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.inputs.campaign_file import MOST_JOBS, CampaignFile, fingerprint
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.formats.inputs.sweep_table import crystal_of, point_text, swept_keys
from aiida_tdagwph.formats.spreadsheets.field_file import read_field
from aiida_tdagwph.formats.text import read_text
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.settings.solver_keys import without_keys
from aiida_tdagwph.workflows.base import DynamicsBaseWorkChain
from aiida_tdagwph.workflows.foresight import run_problem, stored_outline
from aiida_tdagwph.workflows.provenance.folders import layer_of

_INCIDENTAL: dict[str, Any] = {"material": True, "pump": {"table"}, "solver": {"device", "ranks_per_trajectory"}}


@dataclass(frozen=True)
class Part:
    """One job of dynamics."""

    source: Source
    tables: dict[str, Any]


class Sweep:
    """Making one stores no node but this machine's codes."""

    def __init__(self, campaign: CampaignFile) -> None:
        self.campaign, self.sources = campaign, find_sources(campaign)
        self._check_size()
        dft = any(isinstance(source.crystal, orm.StructureData) for source in self.sources)
        self.places = find_places(campaign, dft, any(source.gets_gw(campaign) for source in self.sources))
        self.plan = Plan(campaign.digest, {}, [])
        tried = Ledger(find_group(campaign.name), self.plan).attempts
        self._begun = {key for key, attempts in tried.items() if attempts[-1].state in ("running", "done")}
        self.structures: dict[str, Source] = {}  # by the key of their task
        self.corrected: dict[str, Source] = {}  # by the key of their task of GW
        self.parts: dict[str, Part] = {}
        self._crystals: dict[str, str] = {}  # by the key of a task that can share excitons: what they depend on
        self._fields: dict[str, orm.SinglefileData] = {}  # by the name of their file
        self._outlines: dict[str, Outline] = {}  # by the name of their source
        self._verdicts: dict[str, str | None] = {}  # of the runs that have been checked
        self._unbuilt: set[str] = set()  # the keys of the Materials for which no inputs can be made
        for source in self.sources:
            material = self._add_material(source)
            self._add_rows(source, self._add_gw(source, material) if source.gets_gw(campaign) else material)
        refusals = [task.refusal for key, task in self.plan.tasks.items() if key in self._unbuilt]
        if len(refusals) == len(self.sources) and len(set(refusals)) == 1:
            raise InputError(f"{campaign.path}: {refusals[0]}. It has\n{format_sources(self.sources)}")
        self._refuse_unused()

    def _check_size(self) -> None:
        keys = self.campaign.keys
        rows = len(self.sources) * math.prod(
            len(swept or [0]) for swept in (keys.temperatures_k, keys.pumps, keys.substrates)
        )
        pump = next(iter(self.campaign.pumps))
        variants = itertools.product(self.campaign.points, self.campaign.solvers)
        runs = (self.campaign.tables(pump, point, **solver) | {"material": "any"} for point, solver in variants)
        parts = [len(self._shares(parse_settings(tables))) for tables in runs]
        rows, jobs = rows * len(parts), rows * sum(count + (count > 1) for count in parts)
        if jobs > MOST_JOBS:
            raise TooLargeError(
                f"{self.campaign.path}: its {rows:,} rows need {jobs:,} jobs, and a campaign takes {MOST_JOBS:,}; "
                "split it, or raise trajectories_per_job"
            )

    def _shares(self, settings: Settings) -> list[range]:
        """The trajectories of each job. Those that are full stay the same when the ensemble grows."""
        phonons = settings.phonons
        numbers = range(phonons.first_trajectory, phonons.first_trajectory + phonons.trajectories)
        size = len(numbers) if settings.pump.density_per_cm2 else self.campaign.keys.trajectories_per_job
        return (
            [numbers[start : start + size] for start in range(0, len(numbers), size)] if phonons.enabled else [range(1)]
        )

    def _field(self, part: Part) -> orm.SinglefileData | None:
        if (name := part.tables["pump"].get("table")) is not None and name not in self._fields:
            read_field(path := self.campaign.path.parent / Path(name).expanduser())
            self._fields[name] = orm.SinglefileData(io.BytesIO(read_text(path).encode()), filename="field.csv")
        return self._fields.get(name)

    def _add(self, task: Task) -> str:
        return self.plan.tasks.setdefault(task.key, task).key

    def _key(self, key: Callable[[bool], str]) -> str:
        """What the campaign has made with version 1 of the protocols is kept, since it may have taken days."""
        if (present := key(False)) in self._begun or not self._begun:
            return present
        with suppress(InputError):  # the file has a key that version 1 lacked
            if (earlier := key(True)) in self._begun:
                return earlier
        return present

    def _add_material(self, source: Source) -> str:
        """The key of its task, or the digest of a stored Material."""
        if isinstance(source.crystal, MaterialData):
            self._outlines[source.name] = stored_outline(source.crystal)
            return source.crystal.base.attributes.get("sha256")
        key, refusal = fingerprint([source.name, source.origin]), source.problem
        if source.crystal is not None:
            try:
                refusal = vacuum_problem(layer_of(source.crystal))
                key = self._key(partial(material_key, self.campaign, source, self.places))
            except ValueError as error:
                refusal = refusal or str(error)
            self.structures.setdefault(key, source)
        if refusal is not None:
            self._unbuilt.add(key)
        else:
            try:
                self._outlines[source.name] = checked_outline(material_builder(self.campaign, source, self.places))
            except InputError as error:
                refusal = str(error)
        return self._add(Task(key, "material", source.name, refusal=refusal))

    def _add_gw(self, source: Source, material: str) -> str:
        """The key of its task, unless the Material's is already refused."""
        if material in self.plan.tasks and self.plan.tasks[material].refusal:
            return material
        try:
            builder = gw_builder(self.campaign, self.places)
        except InputError as error:
            raise InputError(f"{self.campaign.path}: [gw]: {error}") from error
        key, refusal = self._key(partial(gw_key, self.campaign, self.places, material)), None
        try:
            check_gw(builder, ground_state(self.campaign, source, self.places))
        except InputError as error:
            refusal = str(error)
        self.corrected.setdefault(key, source)
        return self._add(Task(key, "gw", f"GW of {source.name}", self._needs(material), refusal))

    def _needs(self, material: str) -> tuple[str, ...]:
        return (material,) if material in self.plan.tasks else ()

    def _add_rows(self, source: Source, material: str) -> None:
        keys, solvers = self.campaign.keys, self.campaign.solvers
        temperatures, substrates = (dict.fromkeys(swept or [None]) for swept in (keys.temperatures_k, keys.substrates))
        combinations = itertools.product(temperatures, self.campaign.pumps, substrates, self.campaign.points, solvers)
        for temperature, pump, substrate, point, solver in combinations:
            tables = self.campaign.tables(pump, point, temperatures_k=temperature, substrates=substrate, **solver)
            settings = parse_settings(
                (tables := self._with_gap(source, tables)) | {"material": "any"}, str(self.campaign.path)
            )
            medium = substrate if isinstance(substrate, str) else None
            temperature = settings.phonons.temperature_k if settings.phonons.enabled else None
            substrate = settings.kernel.substrate_dielectric_constant
            words = [source.name, "no phonons" if temperature is None else f"{temperature:g} K"]
            words += [f"pump {pump}"] if len(keys.pumps) > 1 else []
            words += [] if substrate is None else [f"substrate {medium or format(substrate, 'g')}"]
            words += [point_text(point)] * bool(point)
            title = ", ".join([*words, *filter(None, solver.values() if len(solvers) > 1 else ())])
            if settings.quantum == settings.solver.capabilities.quantum_phonons:  # naming the default repeats no run
                tables = without_keys(tables, ["phonons.statistics"])
            shares = self._shares(settings)
            parts = [self._add_part(Part(source, tables), material, title, share, len(shares)) for share in shares]
            last = parts[0] if len(parts) == 1 else self._add(Task(fingerprint(parts), "merge", title, tuple(parts)))
            statistics = None if temperature is None else "quantum" if settings.quantum else "classical"
            method, statistics = (settings.solver.method, statistics) if any(solver.values()) else (None, None)
            self.plan.rows.append(
                Row(source.name, temperature, pump, substrate, last, method, statistics, medium, (*point.items(),))
            )

    def _with_gap(self, source: Source, tables: dict[str, Any]) -> dict[str, Any]:
        """A Material that DFT is yet to make gets its entry's gap itself. Any other gets it in each run."""
        if source.entry.gap_ev is None or not (
            isinstance(source.crystal, MaterialData) or source.gets_gw(self.campaign)
        ):
            return tables
        rivals = ["[sample] exciton_ev"] * ("exciton_ev" in tables.get("sample", {}))
        if rivals := rivals + ["[sweep] bands.gap_ev"] * ("bands.gap_ev" in swept_keys(self.campaign.keys.sweep)):
            raise InputError(
                f"{self.campaign.path}: {rivals[0]} takes the place of the gap_ev of {source.name}; remove one"
            )
        return tables | {"bands": tables.get("bands", {}) | {"gap_ev": source.entry.gap_ev}}

    def _add_part(self, whole: Part, material: str, title: str, numbers: range, count: int) -> str:
        share = {"first_trajectory": numbers.start, "trajectories": len(numbers)}
        tables = whole.tables | {"phonons": whole.tables["phonons"] | share}
        # Defaults are left out, so that a key which a later release adds repeats no run.
        settings = parse_settings(tables | {"material": "any"})
        physics = settings.model_dump(exclude_defaults=True, exclude=_INCIDENTAL)
        physics |= {"grid": "chosen"} if settings.chooses_grid else {}
        field = None if (node := self._field(whole)) is None else node.get_content("r")
        physics = {name: table for name, table in physics.items() if table or name not in _INCIDENTAL}
        key = fingerprint([material, physics, field])
        self.parts.setdefault(key, Part(whole.source, tables))
        if settings.solver.capabilities.exciton_basis and settings.phonons.enabled:
            self._crystals[key] = fingerprint([material, crystal_of(settings)])
        title += f", trajectories {numbers.start} to {numbers.stop - 1}" * (count > 1)
        return self._add(Task(key, "dynamics", title, self._needs(material), self._run_refusal(whole, material)))

    def _run_refusal(self, part: Part, material: str) -> str | None:
        """What the engine would say, as far as that is known without DFT. No temperature or substrate changes it."""
        outline = self._outlines.get(part.source.name)
        if outline is None:
            return None  # its Material is refused
        shared = {name: table for name, table in part.tables.items() if name not in ("phonons", "kernel")}
        run, anywhere = fingerprint([part.source.name, shared]), fingerprint(shared | {"bands": {}})
        if run not in self._verdicts:
            problem = run_problem(parse_settings(part.tables | {"material": "any"}), outline)
            self._verdicts[run] = problem and str(problem[1])
        if self._verdicts[run] or not self._needs(material):  # a job that waits for nothing tells the rest at once
            return self._verdicts[run]
        if anywhere not in self._verdicts:
            ranks, _ = self.places["dynamics"].ranks
            self._verdicts[anywhere] = rehearse(part.tables, self.campaign.path.parent, ranks)
        return self._verdicts[anywhere]

    def _refuse_unused(self) -> None:
        """No DFT or GW is spent on a crystal whose runs are all refused."""
        reasons: defaultdict[str, list[str | None]] = defaultdict(list)  # of the tasks that need each
        for key, task in reversed(list(self.plan.tasks.items())):
            if task.kind in ("material", "gw") and task.refusal is None and all(reasons[key]):
                task = self.plan.tasks[key] = replace(task, refusal=reasons[key][-1])
            for need in task.needs:
                reasons[need].append(task.refusal)

    def sharing(self, ledger: Ledger) -> Sharing:
        return Sharing(self._crystals, ledger, self.places["dynamics"].code.computer)

    def builder(self, task: Task, ledger: Ledger) -> Any:
        """For a task whose needs are done. It goes on from what an earlier attempt has left."""
        builder: Any
        if task.kind == "material":
            builder = material_builder(self.campaign, self.structures[task.key], self.places)
            if (earlier := ledger.latest(task.key.partition("-")[0])) is not None:
                resume(builder, earlier)
        elif task.kind == "gw":
            builder = gw_builder(self.campaign, self.places, _material(task, ledger, self.corrected[task.key]))
            if ledger.attempts.get(task.key):
                resume_gw(builder, ledger.node(task.key))
        elif task.kind == "merge":
            builder = MergeCalculation.get_builder()
            parts = {f"part_{n}": ledger.node(key).outputs.retrieved for n, key in enumerate(task.needs, start=1)}
            builder._update(self.places["merge"].inputs | {"parts": parts})
        else:
            builder, sharing = DynamicsBaseWorkChain.get_builder(), self.sharing(ledger)
            builder._update({"dynamics": self._dynamics(task, ledger)})
            if keeps := sharing.keeps(task):
                builder.dynamics.metadata.options.keep_excitons = True
            elif (folder := sharing.folder(task)) is not None:
                builder.dynamics.excitons_folder = folder
            builder.clean_workdir = orm.Bool(self.campaign.keys.clean_workdir and not keeps)
        return builder

    def _dynamics(self, task: Task, ledger: Ledger) -> dict[str, Any]:
        part, place = self.parts[task.key], self.places["dynamics"]
        pump = {key: value for key, value in part.tables["pump"].items() if key != "table"}
        tables, solver = part.tables | {"pump": pump}, part.tables.get("solver", {})
        if place.hardware.gpus:
            tables["solver"] = solver | {"device": place.hardware.device(solver.get("device"))}
        inputs = place.inputs | {"parameters": orm.Dict(tables)}
        inputs["material"] = _material(task, ledger, part.source)
        if (field := self._field(part)) is not None:
            inputs["field"] = field
        earlier = ledger.latest(task.key)
        if earlier and earlier.exit_status == DynamicsBaseWorkChain.exit_codes.ERROR_OUT_OF_WALLTIME.status:
            folder = max(earlier.called, key=lambda job: job.pk or 0).outputs.remote_folder
            if not folder.is_cleaned and folder.computer == place.code.computer:
                inputs["parent_folder"] = folder
        return inputs


def _material(task: Task, ledger: Ledger, source: Source) -> Any:
    return ledger.node(task.needs[0]).outputs.material if task.needs else source.crystal

"""From the inputs of a run to the Problem that a solver takes."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.analysis.assembly import VALLEY_DETECTOR, Context
from aiida_tdagwph.analysis.coherence import coherence_elements
from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.mesh import FineMesh
from aiida_tdagwph.crystal.excitons.optical import bright_line, optical_excitons
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.path import ZonePath
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.pins import band_shifts, moved
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, quasiparticle_bands, states_at, with_vibrations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.cost.stopwatch import lap
from aiida_tdagwph.engine.problem import Problem, step_count
from aiida_tdagwph.engine.terms.damping import Damping
from aiida_tdagwph.engine.terms.phonons import thermal_amplitudes
from aiida_tdagwph.engine.terms.radiation import Radiation
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.stored.amplitude_file import read_amplitudes
from aiida_tdagwph.memory import require_memory
from aiida_tdagwph.methods.approximations import MESH
from aiida_tdagwph.methods.solvers import first_solver
from aiida_tdagwph.preparation.geometry import choose_path, choose_valleys, probe_points, wants_mesh
from aiida_tdagwph.preparation.inputs import RunInputs, examine_material
from aiida_tdagwph.preparation.pump import follows_line, pose_pump
from aiida_tdagwph.preparation.spectra import has_rates, pose_absorption, pose_luminescence, pose_probe, split_times
from aiida_tdagwph.settings.plausibility import warn_of_early_stop
from aiida_tdagwph.settings.pump import unit_polarization
from aiida_tdagwph.settings.sample import SampleTable
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.units import FWHM_PER_SIGMA

BAND_POINTS = 200  # along the path, where a Material gives the bands between the grid's points
COPIES = 4  # of the spectra beside those of the trajectories: mean, error, clamped nuclei and a temporary
EARLIEST = -1e7  # fs, as for [time] start_fs
USUAL_DRESSING = 0.04  # eV by which phonons lower a line, as a first guess
FAINTEST = 1e-7  # V/Å


def result_memory(problem: Problem, trajectories: int, points: int, derived: bool = True) -> float:
    """The bytes of all that is recorded on a grid of so many points, with or without what is `derived` from it."""
    system, scale = problem.system, points / len(problem.system.grid)
    spectra = len(problem.absorption.energies) if problem.absorption else 0.0
    for detector in problem.probe.detectors.values() if problem.probe else ():
        by_point = (detector.regions.sum(axis=1) == 1).all() and len(detector.regions) > 1
        spectra += math.prod(detector.shape) * (scale if by_point else 1)
    if (light := problem.luminescence) is not None:
        spectra += 3 * len(light.delays) * len(light.energies)
    recorded = trajectories * (_recorded(system, problem.outputs, scale) + 8 * spectra)
    return 2 * recorded + 8 * COPIES * spectra if derived else recorded


def _recorded(system: System, outputs: int, scale: float = 1.0) -> float:
    modes = 0 if system.vibrations is None else system.vibrations.energies.size
    return 8.0 * (outputs * (scale * (system.conduction.size + system.valence.size) + 50) + scale * modes)


def pose_problem(
    inputs: RunInputs, coarse: Grid | None = None, exact_excitons: bool = True, device: Device = HOST
) -> tuple[Problem, Context]:
    """All that the solver and the analysis need. The cheap checks come before the costly steps.

    On a `coarse` grid it is a stand-in, which has one trajectory and does without the places that its grid misses.
    """
    settings, crystal, waveform = inputs.settings, inputs.crystal, inputs.waveform
    sampling = replace(inputs.sampling, grid=coarse or inputs.sampling.grid)
    material = crystal if isinstance(crystal, Material) else None
    system = clamped_system(crystal, sampling) if isinstance(crystal, Material) else crystal
    lap("bands")
    if coarse is None:
        system = replace(system, origin=system.origin | examine_material(inputs))
    if "gw_warning" in system.origin:
        warn(system.origin["gw_warning"])
    context = Context({}, None, None, None)
    with suppress(*[InputError] if coarse else []):
        context = Context(*choose_valleys(settings, system), None, None)
        context = replace(context, path=choose_path(settings, system))
    valleys, path = context.valleys, context.path
    if material is not None and settings.phonons.enabled:
        system = with_vibrations(system, material, sampling, settings.double)
    start, outputs, late_times = _output_times(settings, *(waveform.span if waveform else settings.pump.span))
    trajectories = 1 if coarse else inputs.trajectories
    earliest = "[pump] duration_fs" if settings.time.start_fs is None else "start_fs"
    longest = "stop_fs" if settings.time.stop_fs > -start else earliest
    require_memory(
        2 * trajectories * _recorded(system, outputs),
        f"a result of {trajectories:,} × {outputs:,} outputs from {start:g} to {settings.time.stop_fs:g} fs",
        f"; ask for fewer trajectories or times, by [phonons] trajectories, [time] output_every_fs or {longest}",
    )
    amplitudes = _amplitudes(settings, None if coarse else inputs.amplitudes, system, trajectories)
    lap("posing")

    moves, sample = inputs.tuning.moves if inputs.tuning else np.zeros(3), settings.sample or SampleTable()
    system = moved(system, moves) if moves.any() else system
    inner = None
    if settings.solver.capabilities.exciton_basis:
        inner = InnerGrid.of(system, inputs.inner_side or len(system.grid))
    exact = exact_excitons and settings.absorption is not None
    excitons = optical_excitons(system, exact, inner, device)
    lap("optical")
    if inputs.tuning is None and sample.exciton_ev is not None:  # so that the solver's choices suit the pinned line
        moves[0] = sample.exciton_ev + USUAL_DRESSING * settings.phonons.enabled - bright_line(*excitons)
        system, excitons = moved(system, moves), (excitons[0] + moves[0], excitons[1])
        inner = inner and InnerGrid(system, inner.strides)
    dressing = inputs.tuning.levels[0] - bright_line(*excitons) if inputs.tuning and follows_line(settings) else 0.0
    if excitons[0][0] <= 0:
        raise InputError(f"the lowest exciton is at {excitons[0][0]:.3f} eV: the kernel binds it by more than the gap")
    elements = [np.empty((0, 2), dtype=np.int64), *(coherence_elements(system, valleys).values() if valleys else ())]
    table, thermal = settings.damping, system.vibrations is not None and settings.phonons.amplitudes is None
    problem = Problem(
        system=system,
        lowest_exciton=float(excitons[0][0]),
        pump=pose_pump(settings.pump, waveform, excitons, dressing).scaled(system.surroundings.transmission),
        start=start,
        interval=settings.time.output_every_fs,
        outputs=outputs,
        damping=Damping(table.lifetime_fs, table.dephasing_fs or 2 * table.lifetime_fs) if table else Damping(),
        temperature=settings.phonons.temperature_k if thermal else None,
        amplitudes=amplitudes,
        tracked=np.concatenate(elements),
        quantum=settings.quantum,
        local_field=system.surroundings.transmission,
        radiation=Radiation(system.surroundings) if settings.radiates else None,
        disorder=(sample.disorder_fwhm_ev or 0.0) / FWHM_PER_SIGMA,
        intensity=settings.pump.intensity_w_per_cm2,
        late_times=late_times,
    )
    warn_of_early_stop(settings.time.stop_fs, problem.pump.stop)
    problem = _with_spectra(
        settings, problem, excitons, context, coarse is not None, _meshes(inputs, sampling, problem)
    )
    bands = None if path is None else _path_bands(path, system, material, sampling, moves)
    count = settings.excitons.count if settings.excitons else None
    return problem, replace(context, bands=bands, excitons=count, inner=inner, lines=excitons, moves=moves)


def _meshes(inputs: RunInputs, sampling: Sampling, problem: Problem) -> tuple[FineMesh | None, FineMesh | None]:
    """That of the snapshots, and that of the valleys' spectra, whose sums need only half as many points a side."""
    settings, system, wanted = inputs.settings, problem.system, wants_mesh(inputs.settings, inputs.sampling.grid)
    if not isinstance(material := inputs.crystal, Material) or not (wanted or settings.has_shells):
        return None, None
    side, binding = MESH.value(settings.solver.refined), system.direct_gap - problem.lowest_exciton
    return (
        FineMesh(material, sampling, system, binding, side) if wanted else None,
        FineMesh(material, sampling, system, binding, side // 2) if settings.has_shells else None,
    )


def _with_spectra(
    settings: Settings,
    problem: Problem,
    excitons: tuple[Floats, Complexes],
    where: Context,
    stand_in: bool,
    meshes: tuple[FineMesh | None, FineMesh | None],
) -> Problem:
    if settings.absorption is not None:
        polarization = unit_polarization(settings.pump.polarization)
        key = "cutoff_ev" if settings.solver.capabilities.exciton_basis else "window_ev"
        absorption = pose_absorption(settings.absorption, problem, polarization, excitons, key)
        problem = replace(problem, absorption=absorption)
        _require_results(problem, "absorption", "raise [absorption] energy_step_ev, or lower [phonons] trajectories")
    if settings.luminescence is not None:
        problem = replace(problem, luminescence=pose_luminescence(settings.luminescence, settings, problem))
        _require_results(problem, "luminescence", "raise [luminescence] every_fs or energy_step_ev")
    if settings.probe is None:
        return problem
    if settings.solver.capabilities.strong_fields and problem.pump.amplitude < FAINTEST:
        linear = first_solver(lambda solver: not solver.strong_fields)
        raise InputError(
            f"the photoemission of a field below {FAINTEST:g} V/Å is lost to rounding beside the valence bands'; "
            f'use [solver] method = "{linear}", which is exact there'
        )
    table, grid = settings.probe, problem.system.grid
    if stand_in and (table.kpoints not in ("all", "valleys", "none") or not where.discs):
        points = grid.points[: len(grid) if table.kpoints in ("all", "valleys") else 1]
    else:
        points = probe_points(settings, grid, where.discs, where.path)
    probe = pose_probe(table, settings, problem, where.discs, points, meshes)
    problem = replace(problem, probe=probe)
    detectors = probe.detectors
    if max(detectors, key=lambda name: math.prod(detectors[name].shape)) == VALLEY_DETECTOR:
        advice = "raise [probe] valley_every_fs, ask for a shorter pulse by fwhm_fs, or lower [time] stop_fs"
    else:
        advice = "ask [probe] for fewer kpoints, times or energies, by kpoints, times_fs, frames or energy_step_ev"
        advice += ", or for a shorter pulse by fwhm_fs" * (settings.probe.energy_step_ev is None)
    _require_results(problem, "photoemission", advice)
    return problem


def _require_results(problem: Problem, newest: str, advice: str) -> None:
    needed = result_memory(problem, problem.trajectories, len(problem.system.grid))
    require_memory(needed, f"the result with its {newest}", f"; {advice}")


def _path_bands(
    path: ZonePath, system: System, material: Material | None, sampling: Sampling, moves: Floats
) -> tuple[Floats, Floats, Floats]:
    if material is None:
        return path.distances, system.conduction[path.numbers], system.valence[path.numbers]
    distances = np.union1d(np.linspace(0, path.distances[-1], BAND_POINTS), path.distances)
    conduction, valence = quasiparticle_bands(material, sampling, points := path.points_at(distances))
    (empty, _), (filled, _) = states_at(material, sampling, points)
    return distances, conduction + band_shifts(moves, system.lattice, points, (empty.sectors, filled.sectors)), valence


def _output_times(settings: Settings, onset: float, end: float) -> tuple[float, int, tuple[float, ...]]:
    """The first output time, their number, and the uneven ones. The last is the first that is not before stop_fs."""
    start, interval = settings.time.start_fs, settings.time.output_every_fs
    if start is None and onset < EARLIEST:
        raise InputError(
            f"the pump begins at {onset:g} fs, and no run before {EARLIEST:g} fs; lower [pump] duration_fs"
        )
    if start is None:
        start = interval * math.floor(onset / interval)
    last, later = split_times(start, settings.time.stop_fs, interval, end if has_rates(settings) else None)
    return start, 1 + max(1, step_count(last - start, interval)) + len(later), later


def _amplitudes(settings: Settings, file: Path | None, system: System, count: int) -> Complexes | None:
    if system.vibrations is None or not settings.solver.capabilities.trajectories:
        return None
    phonons, energies = settings.phonons, system.vibrations.energies
    if file is not None:
        return read_amplitudes(file, *energies.shape)
    numbers = range(phonons.first_trajectory, phonons.first_trajectory + count)
    return thermal_amplitudes(energies, phonons.temperature_k, phonons.seed, numbers)

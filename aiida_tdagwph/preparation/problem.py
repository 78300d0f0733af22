"""From the settings of a run to the Problem that a solver takes."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_tdagwph.analysis.assembly import VALLEY_DETECTOR, Context
from aiida_tdagwph.analysis.coherence import coherence_elements
from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.asymmetry import symmetry_report
from aiida_tdagwph.crystal.coulomb.interaction import Keldysh
from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.crystal.electrons.basis_check import warn_of_basis
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.optical import optical_excitons
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.path import ZonePath
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.sampling import (
    Sampling,
    clamped_system,
    quasiparticle_bands,
    warn_of_missed_edges,
    with_vibrations,
)
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Problem, step_count
from aiida_tdagwph.engine.terms.damping import Damping
from aiida_tdagwph.engine.terms.phonons import thermal_amplitudes
from aiida_tdagwph.engine.terms.pump import Waveform
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.stored.amplitude_file import count_amplitudes, read_amplitudes
from aiida_tdagwph.formats.stored.material_file import locate_material, read_material
from aiida_tdagwph.formats.stored.system_file import read_system
from aiida_tdagwph.memory import require_memory
from aiida_tdagwph.methods.approximations import INNER_GRID
from aiida_tdagwph.methods.solvers import first_solver
from aiida_tdagwph.preparation.geometry import choose_path, choose_valleys
from aiida_tdagwph.preparation.pump import pose_pump, read_waveform
from aiida_tdagwph.preparation.spectra import pose_absorption, pose_luminescence, pose_probe
from aiida_tdagwph.settings.plausibility import RANGES, warn_of_early_stop
from aiida_tdagwph.settings.pump import unit_polarization
from aiida_tdagwph.settings.schema import Settings

BAND_POINTS = 200  # along the path, where a Material gives the bands between the grid's points
COPIES = 4  # of the spectra beside those of the trajectories: mean, error, clamped nuclei and a temporary
EARLIEST = -1e7  # fs, as for [time] start_fs
FAINTEST = 1e-7  # V/Å
EDGE_RESOLVED = 100**2  # points, from which on any grid comes close to the band edges


def input_files(settings: Settings, folder: Path) -> list[Path]:
    """The files that a run reads."""
    names = settings.system, settings.phonons.amplitudes, settings.pump.table
    files = [_path(folder, name) for name in names if name is not None]
    return files + ([] if settings.material is None else [locate_material(settings.material, folder)])


def input_digest(settings: Settings, folder: Path) -> str:
    """The SHA-256 of those files, one after the other."""
    digest = hashlib.sha256()
    for path in input_files(settings, folder):
        try:
            with path.open("rb") as file:
                while chunk := file.read(1 << 24):
                    digest.update(chunk)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    return digest.hexdigest()


def trajectory_count(settings: Settings, folder: Path) -> int:
    """How many the run has."""
    phonons = settings.phonons
    if phonons.enabled and phonons.amplitudes is not None:
        return count_amplitudes(_path(folder, phonons.amplitudes))
    return phonons.trajectories if phonons.enabled else 1


def result_memory(problem: Problem, trajectories: int, points: int) -> float:
    """The bytes of all that is recorded and derived, on a grid of so many points."""
    system, scale = problem.system, points / len(problem.system.grid)
    stored = trajectories * _recorded(system, problem.outputs, scale)
    for detector in problem.probe.detectors.values() if problem.probe else ():
        by_point = (detector.regions.sum(axis=1) == 1).all() and len(detector.regions) > 1
        stored += 8.0 * (2 * trajectories + COPIES) * math.prod(detector.shape) * (scale if by_point else 1)
    if problem.absorption is not None:
        stored += 8.0 * (2 * trajectories + COPIES) * len(problem.absorption.energies)
    if (light := problem.luminescence) is not None:
        stored += 8.0 * (2 + COPIES) * 3 * len(light.delays) * len(light.energies)
    return stored


def _recorded(system: System, outputs: int, scale: float = 1.0) -> float:
    modes = 0 if system.vibrations is None else system.vibrations.energies.size
    return 16.0 * (outputs * (scale * (system.conduction.size + system.valence.size) + 50) + scale * modes)


def pose_problem(
    settings: Settings, folder: Path, exact_excitons: bool = True, device: Device = HOST
) -> tuple[Problem, Context]:
    """All that the solver and the analysis need. The cheap checks come before the costly steps."""
    moving, sampling, material, waveform = settings.phonons.enabled, _sampling(settings), None, None
    if settings.pump.table is not None:
        waveform = read_waveform(_path(folder, settings.pump.table))
        _check_waveform(settings.pump.table, waveform)
        settings.check_onset(waveform.span[0])
    if settings.material is not None:
        material = _material(settings, locate_material(settings.material, folder))
        system = clamped_system(material, sampling)
        warn_of_missed_edges(material, sampling)
        warn_of_basis(material)
        system = replace(system, origin=system.origin | {"symmetry": symmetry_report(material, moving)})
    else:
        system = read_system(_path(folder, settings.system or ""), moving)
    if "gw_warning" in system.origin:
        warn(system.origin["gw_warning"])
    (discs, valleys), path = choose_valleys(settings, system), choose_path(settings, system)
    if material is not None and moving:
        system = with_vibrations(system, material, sampling, settings.double)
    start, outputs = _output_times(settings, waveform.span[0] if waveform else settings.pump.onset)
    trajectories = trajectory_count(settings, folder)
    earliest = "[pump] duration_fs" if settings.time.start_fs is None else "start_fs"
    longest = "stop_fs" if settings.time.stop_fs > -start else earliest
    require_memory(
        trajectories * _recorded(system, outputs),
        f"a result of {trajectories:,} × {outputs:,} outputs from {start:g} to {settings.time.stop_fs:g} fs",
        f"; ask for fewer trajectories or times, by [phonons] trajectories, [time] output_every_fs or {longest}",
    )
    amplitudes = _amplitudes(settings, folder, system)

    inner = None
    if settings.solver.capabilities.exciton_basis:
        inner = InnerGrid.of(system, INNER_GRID.value(settings.solver.refined))
    exact = exact_excitons and settings.absorption is not None
    excitons = optical_excitons(system, exact, inner, device if inner is None else HOST)
    if excitons[0][0] <= 0:
        raise InputError(f"the lowest exciton is at {excitons[0][0]:.3f} eV: the kernel binds it by more than the gap")
    elements = [np.empty((0, 2), dtype=np.int64), *(coherence_elements(system, valleys).values() if valleys else ())]
    table, thermal = settings.damping, system.vibrations is not None and settings.phonons.amplitudes is None
    problem = Problem(
        system=system,
        lowest_exciton=float(excitons[0][0]),
        pump=pose_pump(settings.pump, waveform, excitons),
        start=start,
        interval=settings.time.output_every_fs,
        outputs=outputs,
        damping=Damping(table.lifetime_fs, table.dephasing_fs or 2 * table.lifetime_fs) if table else Damping(),
        temperature=settings.phonons.temperature_k if thermal else None,
        amplitudes=amplitudes,
        tracked=np.concatenate(elements),
        quantum=settings.quantum,
    )
    warn_of_early_stop(settings.time.stop_fs, problem.pump.stop)
    problem = _with_spectra(settings, problem, excitons, Context(discs, valleys, path, None))
    bands = None if path is None else _path_bands(path, system, material, sampling)
    count = settings.excitons.count if settings.excitons else None
    return problem, Context(discs, valleys, path, bands, count, inner, excitons)


def check_grid(settings: Settings, folder: Path) -> None:
    """Warn of a missed band edge without posing the problem."""
    if settings.material is not None and math.prod(settings.grid.size) < EDGE_RESOLVED:
        warn_of_missed_edges(_material(settings, locate_material(settings.material, folder)), _sampling(settings))


def _check_waveform(name: str, waveform: Waveform) -> None:
    peak, length = waveform.amplitude, waveform.span[1] - waveform.span[0]
    RANGES["field_v_per_angstrom"].check(f"{name}: its peak field of {peak:g}", peak)
    RANGES["duration_fs"].check(f"{name}: its length of {length:g}", length)
    if waveform.photon_energy > RANGES["photon_energy_ev"].high:
        raise InputError(
            f"{name}: its field oscillates at {waveform.photon_energy:.0f} eV. Are its times in ps, not fs?"
        )


def _with_spectra(settings: Settings, problem: Problem, excitons: tuple[Floats, Complexes], where: Context) -> Problem:
    if settings.absorption is not None:
        polarization = unit_polarization(settings.pump.polarization)
        key = "cutoff_ev" if settings.solver.capabilities.exciton_basis else "window_ev"
        absorption = pose_absorption(settings.absorption, problem, polarization, excitons, key)
        problem = replace(problem, absorption=absorption)
        _require_results(problem, "absorption", "raise [absorption] energy_step_ev, or lower [phonons] trajectories")
    if settings.luminescence is not None:
        problem = replace(
            problem, luminescence=pose_luminescence(settings.luminescence, settings.time.stop_fs, problem)
        )
        _require_results(problem, "luminescence", "raise [luminescence] every_fs or energy_step_ev")
    if settings.probe is None:
        return problem
    if settings.solver.capabilities.strong_fields and problem.pump.amplitude < FAINTEST:
        linear = first_solver(lambda solver: not solver.strong_fields)
        raise InputError(
            f"the photoemission of a field below {FAINTEST:g} V/Å is lost to rounding beside the valence bands'; "
            f'use [solver] method = "{linear}", which is exact there'
        )
    probe = pose_probe(settings.probe, settings.time.stop_fs, problem, where.discs, where.path)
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
    path: ZonePath, system: System, material: Material | None, sampling: Sampling
) -> tuple[Floats, Floats, Floats]:
    if material is None:
        return path.distances, system.conduction[path.numbers], system.valence[path.numbers]
    distances = np.union1d(np.linspace(0, path.distances[-1], BAND_POINTS), path.distances)
    return distances, *quasiparticle_bands(material, sampling, path.points_at(distances))


def _path(folder: Path, name: str) -> Path:
    return folder / Path(name).expanduser()


def _material(settings: Settings, path: Path) -> Material:
    """With the run's own substrate and long-range term, if it names them."""
    material, substrate = read_material(path), settings.kernel.substrate_dielectric_constant
    if substrate not in (None, material.substrate) and settings.bands.gap_ev is None and not material.self_energy:
        warn("a substrate also lowers the quasiparticle gap, which is left as it is; set [bands] gap_ev")
    changes: dict[str, Any] = {"substrate": substrate, "long_range": settings.phonons.long_range}
    return replace(material, **{name: value for name, value in changes.items() if value is not None})


def _sampling(settings: Settings) -> Sampling:
    bands, length = settings.bands, settings.kernel.screening_length_angstrom
    return Sampling(
        grid=Grid(settings.grid.size),
        conduction=bands.conduction,
        valence=bands.valence,
        gap=bands.gap_ev,
        q_valley_shift=bands.q_minus_k_correction_ev,
        screening=None if length is None else Keldysh(length),
        exchange=settings.kernel.exchange,
        model=settings.kernel.model,
    )


def _output_times(settings: Settings, onset: float) -> tuple[float, int]:
    """The first output time and their number. The last is the first that is not before stop_fs."""
    start, interval = settings.time.start_fs, settings.time.output_every_fs
    if start is None and onset < EARLIEST:
        raise InputError(
            f"the pump begins at {onset:g} fs, and no run before {EARLIEST:g} fs; lower [pump] duration_fs"
        )
    if start is None:
        start = interval * math.floor(onset / interval)
    return start, 1 + max(1, step_count(settings.time.stop_fs - start, interval))


def _amplitudes(settings: Settings, folder: Path, system: System) -> Complexes | None:
    if system.vibrations is None or not settings.solver.capabilities.trajectories:
        return None
    phonons, energies = settings.phonons, system.vibrations.energies
    if phonons.amplitudes is not None:
        return read_amplitudes(_path(folder, phonons.amplitudes), *energies.shape)
    numbers = range(phonons.first_trajectory, phonons.first_trajectory + phonons.trajectories)
    return thermal_amplitudes(energies, phonons.temperature_k, phonons.seed, numbers)

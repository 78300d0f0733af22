"""From the settings of a run to the Problem that a solver takes."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.analysis.assembly import Context
from aiida_tdagwph.analysis.coherence import coherence_elements
from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.excitons import lowest_bright, optical_excitons
from aiida_tdagwph.crystal.grid import Grid
from aiida_tdagwph.crystal.interaction import Keldysh
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.path import ZonePath
from aiida_tdagwph.crystal.sampling import (
    Sampling,
    clamped_system,
    quasiparticle_bands,
    system_memory,
    with_vibrations,
)
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.crystal.valleys import Valleys
from aiida_tdagwph.engine.phonons import thermal_amplitudes
from aiida_tdagwph.engine.problem import Numerics, Problem, Solver, step_count
from aiida_tdagwph.engine.pump import Pump, unit_polarization
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.amplitude_file import read_amplitudes
from aiida_tdagwph.formats.material_file import locate_material, read_material
from aiida_tdagwph.formats.settings import Settings
from aiida_tdagwph.formats.system_file import read_system
from aiida_tdagwph.memory import require_memory
from aiida_tdagwph.preparation.geometry import choose_path, choose_valleys
from aiida_tdagwph.preparation.spectra import pose_absorption, pose_probe

BAND_POINTS = 200  # along the path, where a Material gives the bands between the grid's points
COPIES = 4  # of the spectra beside those of the trajectories: mean, error, clamped nuclei and a temporary


def input_files(settings: Settings, folder: Path) -> list[Path]:
    """The files that a run reads."""
    files = [_path(folder, name) for name in (settings.system, settings.phonons.amplitudes) if name is not None]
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


def pose_problem(settings: Settings, folder: Path, solver: Solver, numerics: Numerics) -> tuple[Problem, Context]:
    """All that the solver and the analysis need. The cheap checks come before the costly steps."""
    moving, sampling, material = settings.phonons.enabled, _sampling(settings), None
    if settings.material is not None:
        material = read_material(locate_material(settings.material, folder))
        held, modes = system_memory(material, sampling, moving), 3 * len(material.masses) * moving
        require_memory(held, f"the {sampling.grid} grid", "; use a coarser grid or fewer bands")
        system = clamped_system(material, sampling)
    else:
        system = read_system(_path(folder, settings.system or ""), moving)
        held, modes = 0.0, 0 if system.vibrations is None else system.vibrations.energies.shape[1]
    (discs, valleys), path = choose_valleys(settings, system), choose_path(settings, system)
    given = None
    if moving and settings.phonons.amplitudes is not None:
        given = read_amplitudes(_path(folder, settings.phonons.amplitudes), len(system.grid), modes)
    _, outputs = _output_times(settings)
    trajectories = len(given) if given is not None else settings.phonons.trajectories if moving else 1
    stored = trajectories * (outputs * (system.conduction.size + system.valence.size + 50) + modes * len(system.grid))
    require_memory(16.0 * stored, f"{trajectories} × {outputs} outputs", "; ask for fewer trajectories or times")
    held += 16.0 * stored + solver.memory(system, modes, numerics)
    require_memory(
        held,
        f'the {settings.solver.method} solver on the {system.grid} grid at accuracy "{settings.solver.accuracy}"',
        "; use a coarser grid, fewer bands, or the weak-pump solver at default accuracy",
    )

    excitons = optical_excitons(system)
    problem = _pumped(settings, system, *excitons, valleys)
    if settings.absorption is not None:
        problem = replace(problem, absorption=pose_absorption(settings.absorption, problem, excitons))
    if settings.probe is not None:
        probe = pose_probe(settings.probe, settings.time.stop_fs, problem, discs, path)
        spectra = 8.0 * (2 * trajectories + COPIES) * sum(math.prod(own.shape) for own in probe.detectors.values())
        require_memory(
            held + spectra + solver.probe_memory(problem, probe, moving, numerics),
            f"the run with a probe of {probe.pulse.fwhm:g} fs",
            "; ask [probe] for fewer kpoints, times or energies, or for a shorter pulse",
        )
        problem = replace(problem, probe=probe)
    if material is not None and moving:
        system = with_vibrations(system, material, sampling, numerics.double(moving))
    problem = replace(problem, system=system, amplitudes=_thermal(settings, system) if given is None else given)
    bands = None if path is None else _path_bands(path, system, material, sampling)
    return problem, Context(discs, valleys, path, bands)


def _pumped(
    settings: Settings, system: System, energies: Floats, dipoles: Complexes, valleys: Valleys | None
) -> Problem:
    """The pump on clamped nuclei, given the excitons at q = 0."""
    photon_energy = settings.pump.photon_energy_ev or lowest_bright(energies, dipoles, unit_polarization(settings.pump))
    if energies[0] <= 0:
        raise InputError(f"the lowest exciton is at {energies[0]:.3f} eV: the kernel binds it by more than the gap")
    if photon_energy is None:
        raise InputError("no exciton is bright for this [pump] polarization; change it, or set photon_energy_ev")
    elements = [np.empty((0, 2), dtype=np.int64), *(coherence_elements(system, valleys).values() if valleys else ())]
    start, outputs = _output_times(settings)
    return Problem(
        system=system,
        lowest_exciton=float(energies[0]),
        pump=Pump.from_table(settings.pump, photon_energy),
        start=start,
        interval=settings.time.output_every_fs,
        outputs=outputs,
        lifetime=settings.damping.lifetime_fs if settings.damping else np.inf,
        amplitudes=None,
        tracked=np.concatenate(elements),
    )


def _path_bands(
    path: ZonePath, system: System, material: Material | None, sampling: Sampling
) -> tuple[Floats, Floats, Floats]:
    if material is None:
        return path.distances, system.conduction[path.numbers], system.valence[path.numbers]
    distances = np.union1d(np.linspace(0, path.distances[-1], BAND_POINTS), path.distances)
    return distances, *quasiparticle_bands(material, sampling, path.points_at(distances))


def _path(folder: Path, name: str) -> Path:
    return folder / Path(name).expanduser()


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
    )


def _output_times(settings: Settings) -> tuple[float, int]:
    """The first output time and their number. The last is the first that is not before stop_fs."""
    start, interval = settings.time.start_fs, settings.time.output_every_fs
    if start is None:
        start = -interval * math.ceil(settings.pump.duration_fs / 2 / interval)
    return start, 1 + max(1, step_count(settings.time.stop_fs - start, interval))


def _thermal(settings: Settings, system: System) -> Complexes | None:
    if system.vibrations is None:
        return None
    phonons = settings.phonons
    numbers = range(phonons.first_trajectory, phonons.first_trajectory + phonons.trajectories)
    return thermal_amplitudes(system.vibrations.energies, phonons.temperature_k, phonons.seed, numbers)

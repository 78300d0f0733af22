"""From the settings of a run to the Problem that a solver takes."""

import math
from pathlib import Path

import numpy as np

from aiida_tdagwph.analysis.coherence import coherence_elements
from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.excitons import lowest_bright, optical_excitons
from aiida_tdagwph.crystal.grid import Grid
from aiida_tdagwph.crystal.interaction import Keldysh
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, system_memory, with_vibrations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.crystal.valleys import Valleys, find_valleys, is_hexagonal
from aiida_tdagwph.engine.phonons import thermal_amplitudes
from aiida_tdagwph.engine.problem import Numerics, Problem, Solver
from aiida_tdagwph.engine.pump import Pump, unit_polarization
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.amplitude_file import read_amplitudes
from aiida_tdagwph.formats.material_file import locate_material, read_material
from aiida_tdagwph.formats.settings import Settings, ValleysTable
from aiida_tdagwph.formats.system_file import read_system
from aiida_tdagwph.memory import require_memory


def input_files(settings: Settings, folder: Path) -> list[Path]:
    """The files that a run reads."""
    files = [_path(folder, name) for name in (settings.system, settings.phonons.amplitudes) if name is not None]
    return files + ([] if settings.material is None else [locate_material(settings.material, folder)])


def pose_problem(
    settings: Settings, folder: Path, solver: Solver, numerics: Numerics
) -> tuple[Problem, Valleys | None]:
    """All that the solver needs. The cheap checks come before the costly steps."""
    moving = settings.phonons.enabled
    if settings.material is not None:
        material, sampling = read_material(locate_material(settings.material, folder)), _sampling(settings)
        held, modes = system_memory(material, sampling, moving), 3 * len(material.masses) * moving
        require_memory(held, f"the {sampling.grid} grid", "; use a coarser grid or fewer bands")
        system = clamped_system(material, sampling)
    else:
        system = read_system(_path(folder, settings.system or ""), moving)
        held, modes = 0.0, 0 if system.vibrations is None else system.vibrations.energies.shape[1]
    valleys = _valleys(settings, system)
    given = None
    if moving and settings.phonons.amplitudes is not None:
        given = read_amplitudes(_path(folder, settings.phonons.amplitudes), len(system.grid), modes)
    start, outputs = _output_times(settings)
    trajectories = len(given) if given is not None else settings.phonons.trajectories if moving else 1
    stored = trajectories * (outputs * (system.conduction.size + system.valence.size + 50) + modes * len(system.grid))
    require_memory(16.0 * stored, f"{trajectories} × {outputs} outputs", "; ask for fewer trajectories or times")
    require_memory(
        held + 16.0 * stored + solver.memory(system, modes, numerics),
        f'the {settings.solver.method} solver on the {system.grid} grid at accuracy "{settings.solver.accuracy}"',
        "; use a coarser grid, fewer bands, or the weak-pump solver at default accuracy",
    )
    if settings.material is not None and moving:
        system = with_vibrations(system, material, sampling, numerics.double(moving))

    energies, dipoles = optical_excitons(system)
    photon_energy = settings.pump.photon_energy_ev or lowest_bright(energies, dipoles, unit_polarization(settings.pump))
    if energies[0] <= 0:
        raise InputError(f"the lowest exciton is at {energies[0]:.3f} eV: the kernel binds it by more than the gap")
    if photon_energy is None:
        raise InputError("no exciton is bright for this [pump] polarization; change it, or set photon_energy_ev")
    elements = [np.empty((0, 2), dtype=np.int64), *(coherence_elements(system, valleys).values() if valleys else ())]
    problem = Problem(
        system=system,
        lowest_exciton=float(energies[0]),
        pump=Pump.from_table(settings.pump, photon_energy),
        start=start,
        interval=settings.time.output_every_fs,
        outputs=outputs,
        lifetime=settings.damping.lifetime_fs if settings.damping else np.inf,
        amplitudes=_thermal(settings, system) if given is None else given,
        tracked=np.concatenate(elements),
    )
    return problem, valleys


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


def _valleys(settings: Settings, system: System) -> Valleys | None:
    """Valleys that were asked for must exist. Otherwise they are given wherever lattice and grid allow."""
    table = settings.valleys or ValleysTable()
    if not table.enabled or (settings.valleys is None and not is_hexagonal(system.lattice)):
        return None
    try:
        return find_valleys(system.lattice, system.grid, table.radius_per_angstrom)
    except InputError as error:
        if settings.valleys is not None:
            raise
        warn(f"no valley populations or coherence factors: {error}")
        return None


def _output_times(settings: Settings) -> tuple[float, int]:
    """The first output time and their number. The last is the first that is not before stop_fs."""
    start, interval = settings.time.start_fs, settings.time.output_every_fs
    if start is None:
        start = -interval * math.ceil(settings.pump.duration_fs / 2 / interval)
    return start, 1 + max(1, math.ceil((settings.time.stop_fs - start) / interval - 1e-9))


def _thermal(settings: Settings, system: System) -> Complexes | None:
    if system.vibrations is None:
        return None
    phonons = settings.phonons
    return thermal_amplitudes(system.vibrations.energies, phonons.temperature_k, phonons.seed, phonons.trajectories)

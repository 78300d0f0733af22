"""The settings of a run with the files that they name, read once."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.asymmetry import symmetry_report
from aiida_tdagwph.crystal.coulomb.interaction import Keldysh
from aiida_tdagwph.crystal.coulomb.surroundings import Surroundings
from aiida_tdagwph.crystal.electrons.basis_check import warn_of_basis
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.sampling import Sampling, warn_of_missed_edges
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.terms.pump import Waveform
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.amplitude_file import count_amplitudes
from aiida_tdagwph.formats.stored.material_file import locate_material, read_material
from aiida_tdagwph.formats.stored.system_file import read_system
from aiida_tdagwph.media import MEDIA
from aiida_tdagwph.methods.approximations import INNER_GRID
from aiida_tdagwph.methods.solvers import FEWEST_INSIDE
from aiida_tdagwph.preparation.extent import FINEST, Extent, chosen_side, excitons_extent
from aiida_tdagwph.preparation.pump import read_waveform
from aiida_tdagwph.settings.plausibility import RANGES, check_units
from aiida_tdagwph.settings.sample import SampleTable
from aiida_tdagwph.settings.schema import Settings

EDGE_RESOLVED = 100**2  # points, from which on any grid comes close to the band edges


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `preparation.tuning` finds, in eV. The first two are in the order of `crystal.pins`."""

    moves: Floats  # of the conduction bands, in all
    levels: Floats  # as the phonons dress them


@dataclass(frozen=True, eq=False)
class RunInputs:
    """All that a problem, or a stand-in for it, is made from."""

    settings: Settings
    crystal: Material | System
    sampling: Sampling  # with the run's grid
    waveform: Waveform | None
    amplitudes: Path | None  # they can be read only once the modes are known
    trajectories: int
    name: Hashable  # equal for two runs whose crystals are, the sampling aside
    extent: Extent | None  # for a solver that has an inner grid
    tuning: Tuning | None = None

    @property
    def inner_side(self) -> int | None:
        """The fewest points along an axis of the inner grid."""
        return None if self.extent is None else max(self.extent.side, FEWEST_INSIDE)


def read_inputs(settings: Settings, folder: Path) -> RunInputs:
    """The paths of the settings start from `folder`."""
    check_units(settings)
    phonons, waveform = settings.phonons, None
    if settings.pump.table is not None:
        waveform = read_waveform(_path(folder, settings.pump.table))
        _check_waveform(settings.pump.table, waveform)
        settings.check_onset(waveform.span[0])
    crystal: Material | System
    in_excitons = settings.solver.capabilities.exciton_basis
    if settings.material is not None:
        crystal = _material(settings, file := locate_material(settings.material, folder))
        grid = Grid(settings.grid.size)
    else:
        crystal = read_system(file := _path(folder, settings.system or ""), phonons.enabled)
        grid = crystal.grid
    name = (_digest([file]), crystal.surroundings) if in_excitons else None
    extent = None
    if in_excitons and isinstance(crystal, Material) and grid.size[2] == 1:
        tolerance = INNER_GRID.value(settings.solver.refined) / 1e3
        largest = FINEST if settings.chooses_grid else min(grid.size[:2])
        extent = excitons_extent(crystal, name, _sampling(settings, grid), tolerance, largest)
        if settings.chooses_grid:
            grid = Grid((side := chosen_side(settings, crystal, extent.side), side, 1))
            extent = excitons_extent(crystal, name, _sampling(settings, grid), tolerance, side)
    amplitudes = _path(folder, phonons.amplitudes) if phonons.enabled and phonons.amplitudes is not None else None
    trajectories = count_amplitudes(amplitudes) if amplitudes else phonons.trajectories if phonons.enabled else 1
    return RunInputs(settings, crystal, _sampling(settings, grid), waveform, amplitudes, trajectories, name, extent)


def examine_material(inputs: RunInputs) -> dict[str, str]:
    """Warn of its faults, and of band edges that the run's grid misses. Return what joins the System's origin."""
    if not isinstance(material := inputs.crystal, Material):
        return {}
    if len(inputs.sampling.grid) < EDGE_RESOLVED:
        warn_of_missed_edges(material, inputs.sampling)
    warn_of_basis(material)
    return {"symmetry": symmetry_report(material, inputs.settings.phonons.enabled)}


def input_files(settings: Settings, folder: Path) -> list[Path]:
    """The files that a run reads."""
    names = settings.system, settings.phonons.amplitudes, settings.pump.table
    files = [_path(folder, name) for name in names if name is not None]
    return files + ([] if settings.material is None else [locate_material(settings.material, folder)])


def input_digest(settings: Settings, folder: Path) -> str:
    """The SHA-256 of those files, one after the other."""
    return _digest(input_files(settings, folder))


def _digest(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        try:
            with path.open("rb") as file:
                while chunk := file.read(1 << 24):
                    digest.update(chunk)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    return digest.hexdigest()


def _check_waveform(name: str, waveform: Waveform) -> None:
    peak, length = waveform.amplitude, waveform.span[1] - waveform.span[0]
    RANGES["field_v_per_angstrom"].check(f"{name}: its peak field of {peak:g}", peak)
    RANGES["duration_fs"].check(f"{name}: its length of {length:g}", length)
    if waveform.photon_energy > RANGES["photon_energy_ev"].high:
        raise InputError(
            f"{name}: its field oscillates at {waveform.photon_energy:.0f} eV. Are its times in ps, not fs?"
        )


def _path(folder: Path, name: str) -> Path:
    return folder / Path(name).expanduser()


def _material(settings: Settings, path: Path) -> Material:
    """With the run's own surroundings and long-range term, if it names them."""
    material, sample, long_range = read_material(path), settings.sample or SampleTable(), settings.phonons.long_range
    sides = sample.below or settings.kernel.substrate_dielectric_constant or material.substrate, sample.above or 1.0
    return replace(
        material,
        surroundings=Surroundings(*(MEDIA[side] if isinstance(side, str) else side for side in sides)),
        long_range=material.long_range if long_range is None else long_range,
    )


def _sampling(settings: Settings, grid: Grid) -> Sampling:
    bands, length = settings.bands, settings.kernel.screening_length_angstrom
    return Sampling(
        grid=grid,
        conduction=bands.conduction,
        valence=bands.valence,
        gap=bands.gap_ev,
        q_valley_shift=bands.q_minus_k_correction_ev,
        screening=None if length is None else Keldysh(length),
        exchange=settings.kernel.exchange,
        model=settings.kernel.model,
    )

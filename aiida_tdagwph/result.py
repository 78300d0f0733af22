"""The public `Result`: the stored data, with the methods that draw and relabel them."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.datasets import StoredResult
from aiida_tdagwph.formats.stored import result_file

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Result(StoredResult):
    """What a run gives. Matplotlib and xarray take a second to load, so the methods import them when called."""

    def __repr__(self) -> str:
        grid, phonons = Grid(tuple(self.summary["grid"])), self.settings["phonons"]
        parts = [self.origin.get("material", "System"), f"{grid} grid", self.summary["solver"]]
        if not phonons["enabled"]:
            parts.append("no phonons")
        elif "temperature_k" in phonons:
            parts.append(f"{phonons['temperature_k']:g} K")
        parts.append(f"{self['time'][0]:g} to {self['time'][-1]:g} fs")
        counts = {"trajectories": len(self["electrons"]), "datasets": len(self.quantities)}
        parts += [f"{count} {name}" for name, count in counts.items() if count > 1]
        return f"<Result: {', '.join(parts)}, warnings: {len(self.warnings)}>"

    def _repr_png_(self) -> bytes:
        """The overview, which a notebook shows."""
        from aiida_tdagwph.analysis.figures.catalogue import overview_png

        return overview_png(self)

    def to_xarray(self) -> "xr.Dataset":
        """Every dataset with its axes and unit, and with underscores for the slashes in its name."""
        from aiida_tdagwph.formats.labelled.dataset import to_dataset

        return to_dataset(self)

    def arpes(
        self,
        *,
        energy_resolution_ev: float = 0.0,
        momentum_resolution_per_angstrom: float = 0.0,
        k_step_per_angstrom: float | None = None,
        bands: str = "all",
    ) -> "xr.DataArray":
        """The mean photoemission on the axes kx, ky, energy and delay, in 1/Å, eV and fs.

        Its integral over kx, ky and energy is electrons per cell. The resolutions are an instrument's Gaussian FWHM.
        `bands` may also be "conduction" or "valence". Pixels that were not probed are NaN.
        """
        from aiida_tdagwph.formats.labelled.arpes import arpes_array

        return arpes_array(self, energy_resolution_ev, momentum_resolution_per_angstrom, k_step_per_angstrom, bands)


def read_result(path: str | Path) -> Result:
    """Read and check a Result file."""
    return Result(**vars(result_file.read_result(path)))

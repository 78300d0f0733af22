"""The coarser runs that measure a run's errors."""

from dataclasses import replace

from aiida_tdagwph.analysis.assembly import VALLEY_DETECTOR
from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.extent import STRIDE
from aiida_tdagwph.preparation.posed import PosedRun, pose
from aiida_tdagwph.preparation.shelf import Shelf
from aiida_tdagwph.settings.solver_keys import without_keys

SHARES = {"time": 0.1, "states": 0.1, "grid": 0.4}  # about their work over the run's, in the order of their turns


def companion_names(run: PosedRun) -> list[str]:
    """Clamped nuclei take no steps."""
    return [name for name in SHARES if run.numerics.shells and (name == "grid" or run.problem.moving)]


def companion(run: PosedRun, name: str, shelf: Shelf | None = None, device: Device = HOST) -> PosedRun:
    """It has only what the main numbers need. That on a coarser grid frees what the run kept for the others."""
    if name != "grid":
        probe = run.problem.probe
        if probe is not None:
            valleys = probe.detectors.get(VALLEY_DETECTOR)
            probe = None if valleys is None else replace(probe, detectors={VALLEY_DETECTOR: valleys})
        problem, context = replace(run.problem, probe=probe), replace(run.context, path=None, excitons=None)
        return replace(run, problem=problem, context=context, numerics=replace(run.numerics, companion=name))

    if run.numerics.kept is not None:
        run.numerics.kept.clear()
    tables = without_keys(run.inputs.settings.in_effect(), ["path", "excitons", *["probe"] * (not run.context.discs)])
    tables |= {"probe": tables["probe"] | {"kpoints": "none"}} if "probe" in tables else {}
    grid = coarser_grid(run)
    sampling = replace(run.inputs.sampling, grid=grid)
    # Kept excitons are those of the first posing. If the run has solved its own again, so does this one.
    tuning = run.inputs.tuning if run.numerics.shared is None else None
    inputs = replace(run.inputs, settings=parse_settings(tables), sampling=sampling, tuning=tuning)
    other = pose(inputs, device=device)
    other = replace(other, numerics=replace(other.numerics, companion=name, kept=None))
    return other if shelf is None or tuning is not None else shelf.lend(other)


def coarser_grid(run: PosedRun) -> Grid:
    return Grid((run.grid.size[0] - STRIDE, run.grid.size[1] - STRIDE, 1))

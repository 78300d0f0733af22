"""From the history of a propagation to the run's `Dynamics`, and from its extras to datasets."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from aiida_tdagwph.datasets import DERIVED, K_UNITS, Quantity
from aiida_tdagwph.engine.instruments.probe import Luminescence
from aiida_tdagwph.engine.problem import Dynamics, Problem, Progress
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import Coherent, step_times
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables import cooling, light
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.gate import gate_lags
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.light import zero_phonon_lines
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.occupations import (
    coherent_amplitudes,
    record_occupations,
    resampled,
)
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.phonons import phonons_made
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.photoemission import Photoemission
from aiida_tdagwph.engine.solvers.kadanoff_baym.propagation import Propagation, TwoTimeHistory, Wanted

PHONON_TIMES = 12  # from the pump's end to the run's, and closest at first


def wanted_of(run: Propagation) -> Wanted:
    """All that the `recording_tasks` need."""
    problem, step = run.problem, run.frame.step
    starts = step_times(problem.pump, problem.span[1], step) - step / 2
    first, last = min(problem.pump.stop, problem.times[-1]), problem.times[-1]
    delays = first + (last - first) * np.linspace(0, 1, PHONON_TIMES) ** 2
    return Wanted(
        run.model.optical.low,
        gate_lags(problem.probe, step),
        gate_lags(problem.luminescence, step),
        tuple(np.unique(np.rint((delays - starts[0]) / step).astype(int)).tolist()),
    )


def recording_tasks(
    run: Propagation,
    dynamics: Dynamics,
    progress: Progress,
    undamped: Propagators,
    coherent: Coherent,
    history: TwoTimeHistory,
) -> list[Callable[[], None]]:
    """Those of `Control.carry_out`, which record every observable of the pumped crystal."""
    problem, model, frame, extras = run.problem, run.model, run.frame, dynamics.extras

    def phonons() -> None:
        damped = run.on_grid(undamped).damped(float(problem.damping.coherence_decay(frame.step)))
        made = phonons_made(model, damped, history.integrals.cumsum(axis=0), progress)
        extras["phonons"] = made[None] * problem.pump.amplitude**2
        extras["phonon_times"] = coherent.times[None, list(wanted_of(run).integrals)] - frame.step / 2

    @cache
    def photoemission() -> Photoemission:
        assert problem.probe is not None
        return Photoemission(run, problem.probe, coherent, history.probe)

    def detect(name: str) -> None:
        photoemission().record(name, dynamics)

    def luminescence(detector: Luminescence) -> None:
        spectra = light.luminescence_spectra(problem, detector, model, frame, coherent.times, history.luminescence)
        extras["luminescence"] = spectra[None]
        extras["lines"] = zero_phonon_lines(model.optical, undamped)[None]

    tasks: list[Callable[[], None]] = [partial(_record_excitons, run, dynamics, undamped, coherent, history)]
    tasks += [] if run.numerics.companion else [phonons]
    tasks += [partial(detect, name) for name in (problem.probe.detectors if problem.probe else ())]
    return tasks if problem.luminescence is None else [*tasks, partial(luminescence, problem.luminescence)]


def _record_excitons(
    run: Propagation, dynamics: Dynamics, undamped: Propagators, coherent: Coherent, history: TwoTimeHistory
) -> None:
    problem, model, frame, extras = run.problem, run.model, run.frame, dynamics.extras
    scale, starts, diagonal = problem.pump.amplitude**2, coherent.times - frame.step / 2, model.basis.elements.diagonal
    density = resampled(starts, history.density, problem.times) * scale
    amplitudes = coherent_amplitudes(problem, model.optical, coherent, frame, problem.times)
    record_occupations(problem, run.carriers, model.optical, amplitudes, density[:, diagonal].real, dynamics)

    optical = amplitudes[:, : model.optical.low]
    states = cooling.band_populations(model.basis, run.cutoff, density, optical)
    extras |= {f"states/{name}": values[None] for name, values in states.items()}
    extras["coherent"] = (np.abs(amplitudes) ** 2).sum(axis=1)[None] / len(problem.system.grid)
    decay = float(problem.damping.coherence_decay(frame.step))
    trace, pumped = cooling.centred(history.trace, decay), problem.times >= problem.pump.stop
    for name, curve in (
        ("energy", cooling.mean_energies(frame, trace)),
        ("temperature", cooling.temperatures(run.coefficients, run.on_grid(undamped), trace)),
    ):
        extras[name] = np.where(pumped, np.interp(problem.times, coherent.times, curve), np.nan)[None]


def datasets(problem: Problem, dynamics: Dynamics) -> dict[str, Quantity]:
    """Those that only this solver has."""
    extras, grid, vibrations = dynamics.extras, problem.system.grid, problem.system.vibrations
    assert vibrations is not None
    quantities = {
        "exciton_states/energy": Quantity(extras["states/energies"][0], ("exciton_state",), "eV"),
        "exciton_states/band": Quantity(extras["states/bands"][0].astype(float), ("exciton_state",), "1"),
        "exciton_states/momentum": Quantity(
            grid.points[extras["states/momenta"][0]], ("exciton_state", "vector"), K_UNITS
        ),
        "exciton_states/population": Quantity(
            extras["states/populations"].astype(float), ("trajectory", "time", "exciton_state"), "1"
        ),
        "populations/coherent_excitons": Quantity(extras["coherent"], ("trajectory", "time"), "1/cell"),
        f"{DERIVED}exciton_energy": Quantity(extras["energy"][0], ("time",), "eV"),
        f"{DERIVED}exciton_temperature": Quantity(extras["temperature"][0], ("time",), "K"),
        "numerics/memory": Quantity(extras["memory"], ("trajectory",), "fs"),
        "numerics/excitons": Quantity(extras["excitons"], ("trajectory",), "1"),
    }
    if "phonons" in extras:
        gained = (extras["phonons"] * vibrations.energies).sum(axis=(2, 3)) / len(grid)
        quantities |= {
            "phonons/time": Quantity(extras["phonon_times"][0], ("phonon_time",), "fs"),
            "phonons/energy": Quantity(vibrations.energies, ("q", "mode"), "eV"),
            "phonons/qpoints": Quantity(grid.points, ("q", "vector"), K_UNITS),
            "phonons/made": Quantity(extras["phonons"], ("trajectory", "phonon_time", "q", "mode"), "1"),
            "phonons/energy_gained": Quantity(gained, ("trajectory", "phonon_time"), "eV/cell"),
        }
    if "shells" in extras:
        quantities["numerics/shells"] = Quantity(extras["shells"], ("trajectory",), "1")
    if np.isfinite(extras["cutoff"]).all():
        quantities["numerics/cutoff"] = Quantity(extras["cutoff"], ("trajectory",), "eV")
    for name in (name for name in extras if name.startswith("change/")):
        quantities[f"numerics/{name.removeprefix('change/')}_change"] = Quantity(extras[name], ("trajectory",), "1")
    if (detector := problem.luminescence) is not None:
        quantities["luminescence/time"] = Quantity(detector.delays, ("luminescence_delay",), "fs")
        quantities["luminescence/energy"] = Quantity(detector.energies, ("luminescence_energy",), "eV")
        axes = "trajectory", "luminescence_delay", "luminescence_energy"
        for number, name in enumerate(("total", "sigma_plus", "sigma_minus")):
            quantities[f"luminescence/{name}"] = Quantity(extras["luminescence"][:, number], axes, "1/eV/fs/cell")
    if "lines" in extras:
        quantities["luminescence/lines"] = Quantity(extras["lines"][0], ("line",), "eV")
    return quantities

"""The part of a run file that the exact programs implement, with its output times and its pump."""

import tomllib

import numpy as np
from scipy import constants

HBAR = constants.hbar / (constants.eV * constants.femto)  # eV fs

POLARIZATIONS = {
    "x": np.array([1, 0, 0]),
    "y": np.array([0, 1, 0]),
    "sigma+": np.array([1, 1j, 0]) / np.sqrt(2),
    "sigma-": np.array([1, -1j, 0]) / np.sqrt(2),
}

# There are no defaults here, so a table needs all of its keys.
SHARED_KEYS = {
    "solver": {"method", "accuracy"},  # for the product; the exact answer does not depend on them
    "time": {"start_fs", "stop_fs", "output_every_fs"},
    "pump": {"photon_energy_ev", "duration_fs", "field_v_per_angstrom", "polarization"},
}
QUANTUM_KEYS = SHARED_KEYS | {"phonons": {"statistics", "temperature_k"}}
CLASSICAL_KEYS = SHARED_KEYS | {
    "phonons": {"amplitudes"},
    "damping": {"lifetime_fs"},
    "probe": {"fwhm_fs", "times_fs", "energy_min_ev", "energy_max_ev", "energy_step_ev", "kpoints"},
}
OPTIONAL_TABLES = {"solver", "damping", "probe"}
CHOICES = {
    ("pump", "polarization"): list(POLARIZATIONS),
    ("phonons", "amplitudes"): ["phonons.h5"],
    ("phonons", "statistics"): ["quantum"],
    ("probe", "kpoints"): ["all"],
}


def read_run(path):
    """The tables of a run file. Whatever the programs do not implement raises a ValueError."""
    run = tomllib.loads(path.read_text())
    if run.pop("system", None) != "system.h5":
        raise ValueError('the run file needs system = "system.h5"')
    _check_keys(run)
    if "probe" in run and "damping" in run:
        raise ValueError("photoemission with damping has no exact answer; remove [probe] or [damping]")
    if run["time"]["start_fs"] > -run["pump"]["duration_fs"] / 2:
        raise ValueError("[time] start_fs cuts off the pump; start earlier")
    return run


def _check_keys(run):
    implemented = QUANTUM_KEYS if is_quantum(run) else CLASSICAL_KEYS
    if unknown := sorted(run.keys() - implemented.keys()):
        raise ValueError(f"[{unknown[0]}] is not implemented for these phonons; remove it")
    for table, keys in implemented.items():
        if table in OPTIONAL_TABLES and table not in run:
            continue
        given = run.get(table, {}).keys()
        if unknown := sorted(given - keys):
            raise ValueError(f"[{table}] {unknown[0]} is not implemented; give just {', '.join(sorted(keys))}")
        if missing := sorted(keys - given):
            raise ValueError(f"[{table}] {missing[0]} has no default here; give it")
    for (table, key), choices in CHOICES.items():
        if key in run.get(table, {}) and run[table][key] not in choices:
            raise ValueError(f"[{table}] {key} = {run[table][key]!r} is not implemented; choose from {choices}")


def is_quantum(run):
    return "statistics" in run.get("phonons", {})


def steps(first, last, step):
    """Equal steps, which end at the first value that is not below `last`."""
    return first + step * np.arange(np.ceil((last - first) / step - 1e-9) + 1)


def output_times(run):
    return steps(run["time"]["start_fs"], run["time"]["stop_fs"], run["time"]["output_every_fs"])


def pulse(pump, time):
    """E0 cos²(πt/T) exp(−iΩt) in V/Å. The field is the real part of this times the polarisation."""
    envelope = np.cos(np.pi * time / pump["duration_fs"]) ** 2 * (abs(time) < pump["duration_fs"] / 2)
    return pump["field_v_per_angstrom"] * envelope * np.exp(-1j * pump["photon_energy_ev"] * time / HBAR)

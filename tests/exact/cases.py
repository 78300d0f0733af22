"""A case is a folder with `run.toml`, `system.h5`, `expected.h5` and, for classical phonons, `phonons.h5`."""

import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np

from tests.exact.classical import classical_answer
from tests.exact.fock_space import QUANTA, fock_space_answer
from tests.exact.matrices import check_pairs, read_matrices
from tests.exact.random_system import classical_system, quantum_system, random_amplitudes
from tests.exact.run_file import is_quantum, read_run


def write_answer(folder, output, quanta=QUANTA):
    """Solve the case in this folder."""
    _refuse_to_replace(output)
    run = read_run(folder / "run.toml")
    system = read_matrices(folder / "system.h5")
    if is_quantum(run):
        write_datasets(output, fock_space_answer(system, run, quanta), quanta=quanta)
    else:
        with h5py.File(folder / "phonons.h5") as file:
            amplitudes = file["amplitudes"][()]
        write_datasets(output, classical_answer(system, run, amplitudes))


def write_case(run_file, folder, seed, grid, bands=None, quanta=QUANTA):
    """Make a case from a copy of the run file and a random System. Bands are (conduction, valence)."""
    _refuse_to_replace(folder)
    quantum = is_quantum(read_run(run_file))
    bands = bands or ((1, 1) if quantum else (2, 2))
    check_pairs(np.prod(grid), *bands)
    random = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as name:  # so that a refusal leaves no half-made case
        draft = Path(name) / "case"
        draft.mkdir()
        shutil.copyfile(run_file, draft / "run.toml")
        if quantum:
            system = quantum_system(random, grid, *bands)
        else:
            system = classical_system(random, grid, *bands)
            write_datasets(draft / "phonons.h5", {"amplitudes": random_amplitudes(random, np.prod(grid))})
        write_datasets(draft / "system.h5", system, format="tdagwph-system", version=1, seed=seed)
        write_answer(draft, draft / "expected.h5", quanta)
        shutil.copytree(draft, folder)


def write_datasets(path, datasets, **attributes):
    with h5py.File(path, "x") as file:
        file.update(datasets)
        file.attrs.update(attributes)


def _refuse_to_replace(path):
    if path.exists():
        raise FileExistsError(f"{path} exists; give a new name")

"""A file of one crystal's excitons and couplings, which spares later runs their work. It holds no result."""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from aiida_tdagwph.crystal.device import HOST
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.excitons.scattering import InnerCoupling
from aiida_tdagwph.crystal.excitons.shared import SharedExcitons
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.hdf5 import Format, text_attribute

FORMAT = Format("tdagwph-excitons", 1)


def check_exciton_file(path: Path) -> None:
    """Refuse a file of any other kind, which a run would replace."""
    if path.exists():
        try:
            with FORMAT.reading(path):
                pass
        except InputError as error:
            raise InputError(f"{error}; give --excitons another name, or remove that file") from error


def write_excitons(path: Path, crystal: str, grids: Mapping[Grid, SharedExcitons]) -> None:
    """`crystal` names all that they depend on."""
    with FORMAT.writing(path) as file:
        file.attrs["crystal"] = crystal
        for grid, shared in grids.items():
            group = file.create_group(_name(*grid.size))
            _store(group, gauge=shared.gauge)
            solved, couplings = group.create_group("solved"), group.create_group("couplings")
            for (strides, symmetries), blocks in shared.solved.items():
                for (q, channel), (limit, energies, vectors) in blocks.items():
                    block = solved.create_group(_name(*strides, symmetries, q, channel))
                    _store(block, limit=[limit], energies=energies, vectors=vectors)
            for strides, coupling in shared.couplings.items():
                _store(couplings.create_group(_name(*strides)), energies=coupling.energies, **coupling.on(HOST).tables)


def read_excitons(path: Path, crystal: str, grid: Grid) -> SharedExcitons | None:
    """None if the file has another `crystal`, or lacks this grid."""
    with FORMAT.reading(path) as file:
        if text_attribute(file, "crystal") != crystal or (group := file.get(_name(*grid.size))) is None:
            return None
        shared = SharedExcitons(group["gauge"][()])
        for name, block in group["solved"].items():
            *strides, symmetries, q, channel = _numbers(name)
            found = float(block["limit"][0]), block["energies"][()], block["vectors"][()]
            shared.solved.setdefault((tuple(strides), symmetries), {})[q, channel] = found
        for name, coupling in group["couplings"].items():
            tables = {manifold: coupling[manifold][()] for manifold in MANIFOLDS}
            shared.couplings[_numbers(name)] = InnerCoupling(coupling["energies"][()], tables)
        return shared


def _store(group: h5py.Group, **arrays: ArrayLike) -> None:
    for name, values in arrays.items():
        group.create_dataset(name, data=values, fletcher32=bool(np.size(values)))


def _name(*numbers: int) -> str:
    return ",".join(map(str, numbers))


def _numbers(name: str) -> tuple[int, ...]:
    return tuple(map(int, name.split(",")))

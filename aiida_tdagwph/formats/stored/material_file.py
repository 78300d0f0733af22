"""The Material file, and the Materials that come with the package."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.coulomb.projected import ProjectedInteraction
from aiida_tdagwph.crystal.material import Material, SelfEnergy
from aiida_tdagwph.crystal.residuals import Residuals
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.hdf5 import Format, json_attribute, read_array, read_grid, text_attribute

FORMAT = Format("tdagwph-material", 2)
BUNDLED = Path(__file__).parents[2] / "materials"
VERTEX_STEP = 1e-6  # eV/Å
COMPACT_STEP = 1e-5  # eV/Å; with a larger step, the Hamiltonian and the position are rounded too

_Layout: TypeAlias = dict[str, tuple[type[float] | type[complex], str]]  # for each dataset, its type and its unit
_OPTIONAL = "quasiparticle_gap", "long_range", "substrate"
_ARRAYS: _Layout = {
    "lattice": (float, "angstrom"),
    "atom_positions": (float, "angstrom"),
    "masses": (float, "dalton"),
    "centres": (float, "angstrom"),
    "hamiltonian": (complex, "eV"),
    "position": (complex, "angstrom"),
    "force_constants": (float, "eV/angstrom^2"),
    "dielectric_tensor": (float, "1"),
    "born_charges": (float, "e"),
}
_SELF_ENERGY: _Layout = {"shifts": (float, "eV"), "remainder": (complex, "eV")}
_RESIDUALS = {"cutoff": "Ry", "force": "eV/angstrom", "stress": "N/m"}
_INTERACTION: _Layout = {
    "momenta": (float, "1/angstrom"),
    "screening_lengths": (float, "angstrom"),
    "direct": (float, "eV"),
    "transitions": (complex, "1"),
    "places": (float, "angstrom"),
    "charges": (float, "e"),
    "dipoles": (float, "e angstrom"),
    "exchange": (float, "eV"),
}


def bundled_materials() -> dict[str, Path]:
    """The files that come with the package, by name."""
    return {path.stem: path for path in sorted(BUNDLED.glob("*.h5"))}


def locate_material(name: str | Path, folder: Path = Path()) -> Path:
    """A bundled name in any letter case, or else a path relative to `folder`."""
    bundled = bundled_materials()
    path = bundled.get(str(name).lower(), folder / Path(name).expanduser())
    if not path.is_file():
        raise InputError(f'the material "{name}" is neither a file nor bundled ({", ".join(bundled)})')
    return path


def read_material(source: str | Path) -> Material:
    """Read a Material file, or a bundled Material by its name."""
    with FORMAT.reading(locate_material(source)) as file:
        arrays = _read_arrays(file, "", _ARRAYS)
        if "self_energy" in file:
            arrays["self_energy"] = SelfEnergy(**_read_arrays(file, "self_energy/", _SELF_ENERGY))
        if "interaction" in file:
            tables = _read_arrays(file, "interaction/", _INTERACTION)
            arrays["interaction"] = ProjectedInteraction(read_grid(file, "interaction/grid"), **tables)
        if "vertex_grid" in file:
            arrays["separate_vertex_grid"] = read_grid(file, "vertex_grid")
        if "residuals" in file:
            arrays["residuals"] = _read_residuals(file)
        steps = read_array(file, "vertex")
        if steps.shape[-1:] != (2,):
            raise InputError('the last axis of "vertex" must hold the real and the imaginary part')
        optional = {name: json_attribute(file, name) for name in _OPTIONAL if name in file.attrs}
        return Material(
            name=text_attribute(file, "name"),
            filled_bands=json_attribute(file, "filled_bands"),
            spinors=bool(json_attribute(file, "spinors")),
            electron_grid=read_grid(file, "electron_grid"),
            phonon_grid=read_grid(file, "phonon_grid"),
            vertex=steps.view(complex)[..., 0] * json_attribute(file["vertex"], "step"),
            quasiparticle_gap=optional.get("quasiparticle_gap"),
            long_range=bool(optional.get("long_range")),
            substrate=optional.get("substrate", 1.0),
            origin=json_attribute(file, "origin"),
            **arrays,
        )


def write_material(material: Material, path: Path, vertex_step: float = VERTEX_STEP) -> None:
    """Write a Material file. The vertex is stored in whole multiples of `vertex_step` eV/Å, which compress."""
    with replace(FORMAT, version=format_version(material)).writing(path) as file:
        file.attrs.update(
            name=material.name,
            filled_bands=material.filled_bands,
            spinors=int(material.spinors),
            long_range=int(material.long_range),
            substrate=material.substrate,
            origin=json.dumps(material.origin),
        )
        if material.quasiparticle_gap is not None:
            file.attrs["quasiparticle_gap"] = material.quasiparticle_gap
        file["electron_grid"], file["phonon_grid"] = material.electron_grid.size, material.phonon_grid.size
        if material.separate_vertex_grid is not None:
            file["vertex_grid"] = material.vertex_grid.size
        _write_arrays(file, "", _ARRAYS, material)
        for name, unit in _RESIDUALS.items():
            if (value := getattr(material.residuals, name, None)) is not None:
                file.create_dataset(f"residuals/{name}", data=value).attrs["units"] = unit
        if material.self_energy is not None:
            _write_arrays(file, "self_energy/", _SELF_ENERGY, material.self_energy)
        if material.interaction is not None:
            _write_arrays(file, "interaction/", _INTERACTION, material.interaction)
            file["interaction/grid"] = material.interaction.grid.size
        steps = np.ascontiguousarray(round_vertex(material.vertex, vertex_step) / vertex_step)[..., None]
        whole = np.rint(steps.view(float)).astype(np.int64)
        whole = whole.astype(np.min_scalar_type(-np.abs(whole).max() - 1))
        dataset = file.create_dataset(
            "vertex", data=whole, chunks=(1, *whole.shape[1:]), shuffle=True, compression=6, fletcher32=True
        )
        dataset.attrs.update(units="eV/angstrom", step=vertex_step)


def format_version(material: Material) -> int:
    """The lowest that holds it, so that earlier releases read whatever they can use."""
    return 1 if material.separate_vertex_grid is None else 2


def stored_step(source: str | Path) -> float:
    """The `vertex_step` that a file was written with."""
    with FORMAT.reading(locate_material(source)) as file:
        return float(json_attribute(file["vertex"], "step"))


def _read_arrays(file: h5py.File, group: str, layout: _Layout) -> dict[str, Any]:
    return {name: read_array(file, group + name, kind) for name, (kind, _) in layout.items()}


def _read_residuals(file: h5py.File) -> Residuals:
    def number(name: str) -> float:
        if (values := read_array(file, f"residuals/{name}")).size != 1:
            raise InputError(f'"residuals/{name}" must be one number')
        return float(values.item())

    return Residuals(number("cutoff"), number("force"), number("stress") if "residuals/stress" in file else None)


def _write_arrays(file: h5py.File, group: str, layout: _Layout, source: object) -> None:
    for name, (_, unit) in layout.items():
        values = np.asarray(getattr(source, name))
        packing = {"chunks": values.shape, "shuffle": True, "compression": 6} if values.nbytes > 2**16 else {}
        file.create_dataset(group + name, data=values, fletcher32=True, **packing).attrs["units"] = unit


def compact(material: Material, vertex_step: float) -> Material:
    """With its large arrays rounded so that they compress. Binary fractions leave most of their bytes zero."""
    material = replace(material, vertex=round_vertex(material.vertex, vertex_step))
    if vertex_step <= COMPACT_STEP:
        return material
    energy, length = (2.0 ** math.floor(math.log2(vertex_step / share)) for share in (1000, 4))
    rounded = round_vertex(material.hamiltonian, energy), round_vertex(material.position, length)
    return replace(material, hamiltonian=rounded[0] + 0.0, position=rounded[1] + 0.0)  # −0 would not compress


def round_vertex(vertex: Complexes, step: float) -> Complexes:
    """The vertex as a file with this step holds it."""
    return np.asarray(np.round(vertex / step) * step, dtype=complex)

"""Reading, altering and comparing the folders of epw.x."""

import numpy as np

from aiida_tdagwph.formats.epw.folder import find_epw_files, read_epw


def material_of(folder):
    return read_epw(find_epw_files(folder))


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def assert_same_material(material, expected, vertex_error=2e-4):
    """The archive's rounding of the vertex allows 4e-5 eV/Å. A missing term is 1 eV/Å or more."""
    for name in ("hamiltonian", "position", "force_constants", "born_charges"):
        assert np.allclose(getattr(material, name), getattr(expected, name), rtol=0, atol=1e-4), name
    assert np.abs(material.vertex - expected.vertex).max() < vertex_error
    assert material.long_range == expected.long_range

"""Reading, altering and comparing the folders of epw.x."""

import re

import numpy as np

from aiida_tdagwph.formats.epw.folder import find_epw_files, read_epw


def material_of(folder):
    return read_epw(find_epw_files(folder))


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def forget_digits(folder):
    """As if ph.x had written XML: the dielectric tensor gets a fourteenth decimal, which hides that it wrote text."""
    lines = (folder / "epwdata.fmt").read_text().split("\n")
    lines[2] = re.sub(r"\S+(?= *$)", lambda last: repr(float(last[0]) + 3e-14), lines[2])
    (folder / "epwdata.fmt").write_text("\n".join(lines))


def assert_same_material(material, expected, vertex_error=2e-4):
    """The archive's rounding of the vertex allows 4e-5 eV/Å. A missing term is 1 eV/Å or more."""
    for name in ("hamiltonian", "position", "force_constants", "born_charges"):
        assert np.allclose(getattr(material, name), getattr(expected, name), rtol=0, atol=1e-4), name
    assert np.abs(material.vertex - expected.vertex).max() < vertex_error
    assert material.long_range == expected.long_range

"""A pump and its image under the crystal's symmetry give images of each other, in every solver and Material."""

import zlib

import h5py
import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.basis_check import rounded_group
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import stable_phonons
from aiida_tdagwph.engine.terms.phonons import thermal_amplitudes
from aiida_tdagwph.formats.stored.material_file import BUNDLED, read_material
from tests.models import relative_error, wse2_run

LIMIT = 0.002
MATERIALS = [
    pytest.param(path.stem, marks=[] if path.stem == "mos2" else [pytest.mark.slow])
    for path in sorted(BUNDLED.glob("*.h5"))
]
AVERAGED = {"method": "kadanoff-baym"}


class Move:
    """A seeded choice among the mirrors, or the rotations, that keep the layer's sides."""

    def __init__(self, name, side, mirror):
        self.material, self.grid = read_material(BUNDLED / f"{name}.h5"), Grid((side, side, 1))
        self.rng, group = np.random.default_rng(zlib.crc32(f"{name} {side}".encode())), rounded_group(self.material)
        traces = np.trace(group.matrices, axis1=1, axis2=2)
        chosen = self.rng.choice(np.flatnonzero(~group.reverses & (group.matrices[:, 2, 2] == 1) & (traces == mirror)))
        self.matrix, self.translation = group.matrices[chosen], group.translations[chosen]
        self.turn = self.material.lattice.T @ self.matrix @ np.linalg.inv(self.material.lattice.T)
        self.points = self.grid.find(self.grid.points @ np.linalg.inv(self.matrix))

    def direction(self):
        angle = self.rng.uniform(0, np.pi)
        return np.array([np.cos(angle), np.sin(angle), 0])

    def amplitudes(self):
        """Thermal ones, and those of the image of their displacements."""
        phonons = stable_phonons(self.material, self.grid.points)
        (first,) = thermal_amplitudes(phonons.energies, 100.0, int(self.rng.integers(1000)), range(1))
        places = self.material.atom_positions @ np.linalg.inv(self.material.lattice)
        offsets = (places @ self.matrix.T + self.translation)[:, None] - places
        atoms, images = np.nonzero(np.abs(offsets - np.rint(offsets)).max(axis=2) < 1e-3)
        phases = np.exp(-2j * np.pi * self.grid.points[self.points] @ np.rint(offsets[atoms, images]).T)
        moved = (phonons.displacements @ first[..., None]).reshape(len(self.grid), -1, 3) @ self.turn.T
        moved = (moved * phases[..., None])[:, np.argsort(images)].reshape(len(self.grid), -1, 1)
        second = np.empty_like(first)
        second[self.points] = (np.linalg.pinv(phonons.displacements[self.points]) @ moved)[..., 0]
        return first, second

    def mismatch(self, one, image):
        """Of the carriers at each k, and of their number at the end."""
        errors = [
            relative_error(image[name].sum(axis=3)[..., self.points], one[name].sum(axis=3))
            for name in ("electrons", "holes")
        ]
        return max(*errors, abs(image["populations/total"][0, -1] / one["populations/total"][0, -1] - 1))


def pump(polarization):
    return {"polarization": polarization if isinstance(polarization, str) else polarization.tolist()}


@pytest.mark.parametrize("method", ["weak-pump", "full", "kadanoff-baym", "reference"])
@pytest.mark.parametrize("name", MATERIALS)
def test_a_clamped_crystal_absorbs_every_polarisation_in_its_plane_alike(name, method):
    side = 3 if method == "reference" else 6
    tables = {"solver": {"method": method}, "phonons": {"enabled": False}}
    polarizations = "x", "y", "sigma+", "sigma-", Move(name, side, mirror=True).direction()
    densities = [wse2_run(side, 26, name, pump=pump(p), **tables)["populations/total"][0, -1] for p in polarizations]
    assert np.ptp(densities) < LIMIT * np.mean(densities)


@pytest.mark.parametrize(
    ("method", "mirror"), [("weak-pump", True), ("weak-pump", False), ("full", True), ("reference", True)]
)
@pytest.mark.parametrize("name", MATERIALS)
def test_the_images_of_pump_and_phonons_give_the_image_of_a_trajectory(tmp_path, name, method, mirror):
    side = 3 if method == "reference" else 6
    move, results = Move(name, side, mirror), []
    direction = move.direction()
    polarizations = ("sigma+", "sigma-") if mirror else (direction, move.turn @ direction)
    for polarization, amplitudes in zip(polarizations, move.amplitudes(), strict=True):
        with h5py.File(tmp_path / "phonons.h5", "w") as file:
            file["amplitudes"] = amplitudes[None]
        tables = {"solver": {"method": method}, "phonons": {"amplitudes": str(tmp_path / "phonons.h5")}}
        results.append(wse2_run(side, 60, name, pump=pump(polarization), **tables))
    assert relative_error(*(result["populations/total"] for result in results)) < LIMIT
    # One sample of the phonons feels the asymmetry of g itself, which is 0.3% in the ab initio data and 0.1% elsewhere.
    assert move.mismatch(*results) < (0.015 if name.endswith("ab-initio") else 0.005)
    assert relative_error(*(result["electrons"] for result in results)) > 3 * move.mismatch(*results)


@pytest.mark.parametrize("name", MATERIALS)
def test_quantum_phonons_scatter_both_valleys_alike(name):
    move = Move(name, 6, mirror=True)
    plus, minus, x, y = (wse2_run(6, 100, name, pump=pump(p), solver=AVERAGED) for p in ("sigma+", "sigma-", "x", "y"))
    assert move.mismatch(plus, minus) < LIMIT
    assert abs(plus["derived/valley_polarization/holes"][-1]) > 0.2
    for other in (minus, x, y):
        for valley in ("total", "K", "Q"):
            assert relative_error(other[f"populations/{valley}"][0, -1], plus[f"populations/{valley}"][0, -1]) < LIMIT


@pytest.mark.slow
def test_the_late_ratio_does_not_depend_on_the_pumps_handedness():
    tables = {"solver": AVERAGED, "probe": {"kpoints": "none", "clamped_reference": False}}
    plus, minus = (wse2_run(12, 600, pump=pump(p), **tables).summary for p in ("sigma+", "sigma-"))
    for key in ("late_ratio", "final_q_share", "peak_density_per_cm2", "doorway_change"):
        assert minus[key] == pytest.approx(plus[key], rel=0.05 if key == "doorway_change" else LIMIT), key

"""Propagators are shared only where the numbers allow it."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.excitons.blocks import folded_hamiltonian
from aiida_tdagwph.crystal.excitons.images import find_orbits, stars
from aiida_tdagwph.crystal.excitons.window import Block, choose_window
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.crystal.symmetry import find_operations, with_symmetric_bands
from aiida_tdagwph.formats.stored.system_file import read_system
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import honeycomb, shares, wse2_run


def orbits_of(system, width):
    operations = find_operations(system)
    system = with_symmetric_bands(system, operations)
    window = choose_window(system, width, moving=True)
    return (
        system,
        window,
        [o for star in stars(window, operations) for o in find_orbits(system, window, operations, star)],
    )


@pytest.mark.parametrize(("crystal", "exchange"), [("wse2", True), ("wse2", False), ("honeycomb", True)])
def test_every_block_is_the_image_that_it_is_taken_for(wse2, crystal, exchange):
    material, bands, width = (wse2, 2, 0.8) if crystal == "wse2" else (honeycomb(), 1, np.inf)
    system, window, orbits = orbits_of(
        clamped_system(material, Sampling(Grid((12, 12, 1)), bands, bands, exchange=exchange)), width
    )
    images = [
        (orbit, image, way) for orbit in orbits for way in ("direct", "reversed") for image in getattr(orbit, way)
    ]
    assert sorted(int(image.pairs.min()) for _, image, _ in images) == sorted(int(b.pairs[0]) for b in window.blocks)
    assert len(orbits) < len(window.blocks) / 6
    for orbit, image, way in images[::5]:
        original = folded_hamiltonian(system, window, orbit.block)
        expected = image.phases[:, None] * (original if way == "direct" else original.conj()) * image.phases.conj()
        q = int(system.momentum(*window.states(image.pairs[:1]))[0])
        assert np.abs(folded_hamiltonian(system, window, Block(q, image.pairs)) - expected).max() < 1e-3


def test_symmetric_bands_with_a_kernel_that_is_not_share_only_time_reversal(wse2):
    system = clamped_system(wse2, Sampling(Grid((6, 6, 1))))
    interaction, along_x = system.kernel.interaction, np.cos(2 * np.pi * (system.grid.points @ [1, 3, 0]))
    uneven = replace(interaction, screened=interaction.screened * (1 + 0.2 * along_x[:, None, None]))
    _, _, even = orbits_of(system, np.inf)
    _, _, orbits = orbits_of(replace(system, kernel=replace(system.kernel, interaction=uneven)), np.inf)
    assert len(orbits) > 2 * len(even)
    assert any(orbit.reversed for orbit in orbits)


def test_a_random_system_has_no_operations():
    assert find_operations(read_system(ANSWERS / "exact" / "weak" / "system.h5")) == []


def test_sharing_leaves_the_dynamics_alone(monkeypatch):
    shared = wse2_run(6, 200)
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.splitting.solver.find_operations", lambda _: [])
    assert 0 < np.abs(shares(wse2_run(6, 200)) - shares(shared)).max() < 3e-3

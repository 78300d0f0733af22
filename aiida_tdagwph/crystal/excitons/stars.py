"""From the multiplets that the crystal's group does not relate to those that the pump's subgroup does not relate.

A circular pump tells K from −K. The excitons and doorways of one valley are still the images of the other's, and
are not found anew: the solver's approximations would differ between the two, and σ+ would not be the mirror of σ−.
"""

from dataclasses import replace

from aiida_tdagwph.crystal.excitons.images import Symmetry, star
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.system import System


def split_excitons(
    system: System, whole: list[Symmetry], group: list[Symmetry], low: list[Multiplet]
) -> list[Multiplet]:
    """One multiplet for each star of the `group`, by momentum. An operation that keeps q keeps its excitons."""
    found: dict[int, Multiplet] = {}
    for multiplet in low:
        for symmetry in whole:
            if (q := int(symmetry.operation.points[multiplet.q])) == min(star(group, q)) and q not in found:
                found[q] = _image(system, symmetry, multiplet)
    return [found[q] for q in sorted(found)]


def split_doorways(
    system: System, whole: list[Symmetry], group: list[Symmetry], doorways: list[Multiplet]
) -> list[Multiplet]:
    """One image for each coset of the `group`.

    Doorways come from a sample, so an operation that keeps q changes them. Images with one momentum share its weight.
    """
    leaders: dict[bytes, Symmetry] = {}
    for symmetry in whole:
        leaders.setdefault(
            min(other.operation.points[symmetry.operation.points].tobytes() for other in group), symmetry
        )
    found = []
    for multiplet in doorways:
        share = multiplet.weight * len(star(whole, multiplet.q)) / len(leaders)
        images = (_image(system, symmetry, multiplet) for symmetry in leaders.values())
        found += [replace(image, weight=share / len(star(group, image.q))) for image in images]
    return found


def _image(system: System, symmetry: Symmetry, multiplet: Multiplet) -> Multiplet:
    """Its Hamiltonian is real, so time reversal leaves that alone."""
    if (symmetry.operation.points == range(len(system.grid))).all():
        return multiplet
    q, amplitudes = (
        int(symmetry.operation.points[multiplet.q]),
        symmetry.image(system, multiplet.q, multiplet.amplitudes),
    )
    return replace(multiplet, q=q, amplitudes=amplitudes, inner=multiplet.inner[:0])

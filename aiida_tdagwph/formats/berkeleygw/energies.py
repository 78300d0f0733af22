"""BerkeleyGW's tables in text: eqp.dat and its kin, eigenvalues.dat and subweights.dat."""

import re

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.gw_results import Quasiparticles


def parse_quasiparticles(text: str, name: str) -> Quasiparticles:
    """From an eqp file, which `name` stands for in errors."""
    numbers = _numbers(text, name)
    count = int(numbers[3]) if len(numbers) > 3 else 0
    if count < 1 or len(numbers) % (4 * count + 4):
        raise InputError(f"{name}: is empty or truncated, as a failed sigma leaves it")
    rows = numbers.reshape(-1, count + 1, 4)
    if (rows[:, 1:, 0] == 2).any():
        raise InputError(f"{name}: has two spin channels, and magnets are not supported")
    bands = range(int(rows[0, 1, 1]) - 1, int(rows[0, 1, 1]) - 1 + count)
    if (rows[:, 0, 3] != count).any() or (rows[:, 1:, 1] != np.array(bands) + 1).any():
        raise InputError(f"{name}: must have the same run of bands at every k")
    return Quasiparticles(rows[:, 0, :3], bands, rows[:, 1:, 2], rows[:, 1:, 3])


def format_quasiparticles(table: Quasiparticles) -> str:
    """As an eqp file."""
    lines = []
    for point, before, after in zip(table.points, table.mean_field, table.energies, strict=True):
        lines.append("".join(f"{x:13.9f}" for x in point) + f"{len(table.bands):8d}")
        lines += [f"{1:8d}{n + 1:8d}{a:15.9f}{b:15.9f}" for n, a, b in zip(table.bands, before, after, strict=True)]
    return "\n".join(lines) + "\n"


def parse_excitons(text: str, name: str) -> tuple[Floats, Floats]:
    """From eigenvalues.dat: energies in eV, and squared dipoles in BerkeleyGW's units."""
    stated = re.search(r"neig *= *(\d+)", text, re.IGNORECASE)
    numbers = _numbers(re.sub(r"#.*", "", text), name)
    if stated is None or not len(numbers) or len(numbers) != 4 * int(stated[1]):
        raise InputError(f"{name}: is empty or truncated, or not from the complex flavour of absorption")
    return numbers[::4], numbers[1::4]


def parse_weights(text: str, name: str) -> Floats:
    """From subweights.dat, scaled to add up to one."""
    numbers = _numbers(" ".join(line.split()[0] for line in text.splitlines() if line.strip()), name)
    if len(numbers) < 2 or numbers[0] != len(numbers) - 1 or numbers[1:].sum() <= 0:
        raise InputError(f"{name}: must hold the number of small q, and then a weight on each line")
    return numbers[1:] / numbers[1:].sum()


def format_weights(weights: Floats) -> str:
    """As subweights.dat."""
    return "\n".join([str(len(weights)), *(f"{weight:.12e}" for weight in weights)]) + "\n"


def _numbers(text: str, name: str) -> Floats:
    try:
        numbers = np.array(text.split(), dtype=float)
    except ValueError as error:
        raise InputError(f"{name}: is damaged, or a number overflowed its column: {error}") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"{name}: holds NaN or infinity")
    return numbers

"""The solver for quantum phonons: the Kadanoff-Baym equation of one pair, with the Fan-Migdal self-energy."""

from aiida_tdagwph.engine.solvers.capabilities import Capabilities, SelftestCase

CAPABILITIES = Capabilities(
    strong_fields=False,
    short_dephasing=False,
    absorption=True,
    trajectories=False,
    ranks=False,
    window=False,
    single_precision=True,
    records=("number_drift",),
    selftest=(SelftestCase(1e-5, "default"), SelftestCase(1e-5, "tight", moving=False)),
    largest_occupation=0.1,  # its theory is that of a single pair
    quantum_phonons=True,
    exciton_basis=True,
)

"""The solver that takes the equation as it stands, with every state and at any field."""

from aiida_tdagwph.engine.solvers.capabilities import Capabilities, SelftestCase

CAPABILITIES = Capabilities(
    strong_fields=True,
    short_dephasing=True,
    absorption=False,
    trajectories=True,
    ranks=False,
    window=False,
    single_precision=False,
    records=(),
    selftest=(SelftestCase(0.02, "default"),),
)

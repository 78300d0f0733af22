"""The solver for a weak pump, which is linear in the field."""

from aiida_tdagwph.engine.solvers.capabilities import Capabilities, SelftestCase

CAPABILITIES = Capabilities(
    strong_fields=False,
    short_dephasing=False,
    absorption=True,
    trajectories=True,
    ranks=True,
    window=True,
    single_precision=True,
    records=("rim_share", "number_drift"),
    selftest=(SelftestCase(1e-5, "default"), SelftestCase(1e-5, "tight")),
)

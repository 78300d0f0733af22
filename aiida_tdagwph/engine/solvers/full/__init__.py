"""The solver for a pump of any strength."""

from aiida_tdagwph.engine.solvers.capabilities import Capabilities, SelftestCase

CAPABILITIES = Capabilities(
    strong_fields=True,
    short_dephasing=True,
    absorption=False,
    trajectories=True,
    ranks=True,
    window=True,
    single_precision=True,
    records=("rim_share", "number_drift", "trace_error", "purity_error"),
    selftest=(SelftestCase(0.02, "default"), SelftestCase(0.02, "tight"), SelftestCase(0.02, "tight", moving=False)),
)

"""Whether the sheet takes more light than it can.

The solvers take the pump for the field in the sheet, and leave out the field that the sheet radiates. With that, a
first-order absorbance a would be a/(1 + a/2)², which never exceeds one half.
"""

from typing import Any

import numpy as np

from aiida_tdagwph.datasets import StoredResult

MOST = 0.5
TOO_DARK = "the sheet absorbs too much"
_CAUSE = "The field that the sheet radiates is left out, and would broaden the line"


def absorbed_summary(summary: dict[str, Any]) -> dict[str, float]:
    """The most pairs of both spins at any time, for each photon of the pump."""
    if not (photons := summary.get("pump_photons_per_cm2")):
        return {}
    return {"pairs_per_photon": summary["peak_density_per_cm2"] * summary["spin_degeneracy"] / photons}


def absorbed_warnings(result: StoredResult) -> list[str]:
    """For a result whose summary is complete."""
    warnings, share = [], result.summary.get("pairs_per_photon", 0.0)
    if share > MOST:
        found = f"{share:.2g} pairs are made for each photon that arrives" if share > 1 else f"it takes {share:.0%}"
        warnings.append(
            f"{TOO_DARK}: {found}, where a free sheet takes half of the pump at most, so the density is too high. "
            f"{_CAUSE}; use a shorter pulse, or give the line its width with [damping]"
        )
    if "absorption/absorbance" in result.quantities and result.summary["grid"][2] == 1:
        absorbance, energies = result.mean("absorption/absorbance"), result["absorption/energy"]
        if absorbance.max() > MOST:
            warnings.append(
                f"{TOO_DARK}: its spectrum reaches {absorbance.max():.0%} at {energies[np.argmax(absorbance)]:.3f} eV, "
                f"where a free sheet takes half at most. {_CAUSE}; trust its area and not its height, or raise fwhm_ev"
            )
    return warnings

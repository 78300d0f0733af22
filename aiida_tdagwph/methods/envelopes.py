"""The lengths of the pump's envelopes."""

import math

GAUSSIAN_REACH = 4.0  # standard deviations of its field, at which a Gaussian pulse ends
# A pulse from end to end, over the FWHM of the intensity.
LENGTH_PER_FWHM = {"cos2": math.pi / (2 * math.acos(0.5**0.25)), "gaussian": GAUSSIAN_REACH / math.sqrt(math.log(2))}

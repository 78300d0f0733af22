"""Physical constants in the package's units: eV, fs, Å, K and V/Å."""

HBAR = 0.6582119569  # eV fs
BOLTZMANN = 8.617333262e-5  # eV / K
COULOMB = 14.3996454784  # e² / 4πε0, eV Å
RYDBERG = 13.605693122994  # eV
BOHR = 0.529177210903  # Å
DALTON = 103.642696526  # eV fs² / Å²
RYDBERG_MASS = 2 * 5.48579909065e-4  # Quantum ESPRESSO's unit of mass, in daltons
WAVENUMBER = 1.239841984e-4  # 1/cm, in eV
FINE_STRUCTURE = 7.2973525693e-3
FWHM_PER_SIGMA = 2.3548200450309493  # of a Gaussian

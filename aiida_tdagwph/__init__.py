"""Ab initio exciton-phonon dynamics by the TD-aGW-ph method. `docs/interface.md` lists what is public."""

__version__ = "0.2.0"

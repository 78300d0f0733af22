"""The codes of this machine."""

from aiida_tdagwph.profile.computer import local_code, local_codes, local_options

__all__ = ["local_code", "local_codes", "local_options"]

"""The public Python functions that need no AiiDA profile."""

from aiida_tdagwph.analysis.figure import check_figure_path, save_overview
from aiida_tdagwph.analysis.report import format_summary
from aiida_tdagwph.errors import InputError, NumericalError, TdagwphError, TdagwphWarning, TooLargeError
from aiida_tdagwph.formats.result_file import Result, read_result, write_result
from aiida_tdagwph.simulation import simulate

__all__ = [
    "InputError",
    "NumericalError",
    "Result",
    "TdagwphError",
    "TdagwphWarning",
    "TooLargeError",
    "check_figure_path",
    "format_summary",
    "read_result",
    "save_overview",
    "simulate",
    "write_result",
]

"""A run's figures, data and archive as files."""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import ipywidgets as ipw
from aiida import orm
from aiida.tools.archive import create_archive

from aiida_tdagwph.analysis.figures.catalogue import save_figures
from aiida_tdagwph.analysis.measurement.outcome import LifetimeFit
from aiida_tdagwph.analysis.report import format_size
from aiida_tdagwph.app.browser import Browser
from aiida_tdagwph.app.elements import Notice, button, row, show
from aiida_tdagwph.errors import TooLargeError, warn
from aiida_tdagwph.formats.spreadsheets.csv_export import export_csv
from aiida_tdagwph.nodes import RESULT_FILE, result_folder
from aiida_tdagwph.result import Result

LARGEST = 1e9  # bytes, which the browser has to hold
ROWS = 2e6  # of a CSV file; a spreadsheet opens half as many


class Downloads(ipw.VBox):
    """A run that has failed has only its archive."""

    node: orm.ProcessNode
    result: Result
    fit: LifetimeFit | None = None

    def __init__(self, browser: Browser) -> None:
        self.browser, self.notice = browser, Notice()
        self.of_result = [
            button("Figures (PNG, PDF)", lambda: self._save(self._figures)),
            button("Tables (CSV)", lambda: self._save(self._tables)),
            button("All data (HDF5)", lambda: self._save(self._data)),
        ]
        archive = button("Provenance (AiiDA archive)", lambda: self._save(self._archive))
        super().__init__([row(ipw.Label("Download"), *self.of_result, archive), self.notice])

    def load(self, node: orm.ProcessNode, result: Result | None) -> None:
        self.node, self.fit, self.notice.value = node, None, ""
        for widget in self.of_result:
            show(widget, result is not None)
        if result is not None:
            self.result = result

    def _save(self, make: Callable[[Path], Path]) -> None:
        with self.notice.catching("Making the file…"), tempfile.TemporaryDirectory() as folder:
            path = make(Path(folder) / f"run-{self.node.pk}")
            if (size := path.stat().st_size) > LARGEST:
                raise TooLargeError(
                    f"The file has {format_size(size)}, and the browser takes {format_size(LARGEST)}. In a terminal, "
                    f"use `tdagwph merge {self.node.pk} -o run.h5`, "
                    f"or `verdi archive create run.aiida -N {self.node.pk}`."
                )
            self.browser.save(path)

    def _figures(self, base: Path) -> Path:
        save_figures(self.result, base, fit=self.fit)
        return Path(shutil.make_archive(f"{base}-figures", "zip", base))

    def _tables(self, base: Path) -> Path:
        result, has = self.result, self.result.quantities
        if "arpes/valence" in has and (rows := result["arpes/valence"][0].size) > ROWS:
            kept = {name: quantity for name, quantity in has.items() if "arpes/" not in name}
            result = replace(result, quantities=kept)
            warn(
                f"the k-resolved spectra would fill {rows:,} rows, and are left out of the tables. "
                f"The HDF5 file has them, and `tdagwph export {self.node.pk}` writes them as CSV."
            )
        export_csv(result, base)
        return Path(shutil.make_archive(f"{base}-tables", "zip", base))

    def _data(self, base: Path) -> Path:
        with result_folder(self.node).base.repository.as_path(RESULT_FILE) as path:
            return Path(shutil.copy(path, base.with_suffix(".h5")))

    def _archive(self, base: Path) -> Path:
        return create_archive([self.node], base.with_suffix(".aiida"), compression=1)

"""The self-test of one device: the checks, and then real runs that are timed beside the CPU's."""

import platform
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from aiida_tdagwph import __version__
from aiida_tdagwph.compiled.library import why_plain
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.pace import measure_pace
from aiida_tdagwph.engine.runtime.ranks import World
from aiida_tdagwph.engine.runtime.stopping import StopRequests
from aiida_tdagwph.errors import StoppedError, TooLargeError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.result import Result
from aiida_tdagwph.selftest.checks import Check, Tables, all_checks, datasets_of, largest_error
from aiida_tdagwph.simulation import Execution, run_settings
from aiida_tdagwph.threads import thread_count

AGREEMENT = 5e-3  # of each dataset's peak, between a timed run on the device and on the CPU
# The solver, the grid's side and the fs of each timed run, from the shortest on. A CPU takes only the first few.
TIMED = (
    ("weak-pump", 12, 1000),
    ("kadanoff-baym", 6, 1000),
    ("full", 12, 50),
    ("weak-pump", 24, 1000),
    ("kadanoff-baym", 24, 1000),
    ("kadanoff-baym", 48, 1000),
    ("weak-pump", 48, 100),
)
ON_CPU = 2


@dataclass
class DeviceTrial:
    """Every rank of the `world` makes one, and rank 0 learns the outcome. It ends when the `requests` say so."""

    backend: Backend
    world: World
    requests: StopRequests
    say: Callable[[str], None]
    wrong: int = 0  # runs that failed, or that gave other numbers
    unchecked: int = 0  # checks for which the time was too short
    _stopped: list[str] = field(default_factory=list)

    def run(self) -> None:
        self._describe()
        checks = all_checks(self._on_cpu)
        for check in checks:
            self._line(check.tables["solver"]["method"], check.title, self._outcome(partial(self._checked, check)))
            self.unchecked += bool(self._stopped)
        if self.wrong or self.unchecked:
            return
        self.say("\nWSe2 at 100 K, set-up included")
        for method, side, stop in TIMED[: ON_CPU if self.backend.on_host else None]:
            tables = {"material": "wse2", "grid": {"size": [side, side]}, "time": {"stop_fs": stop}}
            tables |= {"solver": {"method": method}} | ({"probe": {}} if method == "kadanoff-baym" else {})
            self._line(method, f"{side}×{side} to {stop} fs", self._outcome(partial(self._timed, tables)))

    def _line(self, method: str, title: str, outcome: str) -> None:
        self.say(f"{method:<15}{title:<37}{outcome}")

    def _describe(self) -> None:
        libraries = ", ".join(f"{name} {sys.modules[name].__version__}" for name in self.backend.libraries)
        reason = why_plain("products")
        self.say(f"{'Engine':<15}{__version__}, Python {platform.python_version()}, {libraries}")
        self.say(f"{'Device':<15}{self.backend.name}, ranks: {self.world.size}")
        self.say(
            f"{'CPU':<15}threads: {thread_count()}, " + (f"plain NumPy, since {reason}" if reason else "compiled loops")
        )
        for backend in {one.name: one for one in (self.backend, Backend())}.values():
            single, double = (measure_pace(replace(backend, double=precise)) for precise in (False, True))
            rates = f"{single.rate / 1e9:,.0f} Gflop/s in single precision, {double.rate / 1e9:,.0f} in double"
            self.say(f"{'Speed':<15}{backend.name}: products at {rates}; {single.call * 1e6:.1f} µs a call")
        self.say("")

    def _outcome(self, attempt: Callable[[], str]) -> str:
        """One failure does not end the report, unless other ranks would wait for this one."""
        if any(self.world.collect(self.requests.reason(0.0))):
            self._stopped[:] = [self.requests.reason(0.0) or "another rank was stopped"]
        if self._stopped:
            return f"not run: {self._stopped[0]}"
        try:
            return attempt()
        except StoppedError as error:
            if self.world.size > 1:
                raise
            self._stopped.append(str(error).partition(", with")[0])
            return f"not finished: {self._stopped[0]}"
        except Exception as error:  # CuPy's errors have no common base
            if self.world.size > 1:
                raise
            self.wrong += 1
            return f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"

    def _job(self, backend: Backend, world: World) -> Execution:
        """Ranks stop only between runs."""
        if self.world.size > 1:
            return Execution(world=world, backend=backend)
        supervision = Supervision(reason_to_stop=self.requests.reason, interruptible=self.requests.interruptible)
        return Execution(supervision, backend=backend)

    def _on_cpu(self, tables: Tables) -> Result:
        result = run_settings(parse_settings(tables), Path(), self._job(Backend(), World()))
        assert result is not None
        return result

    def _verdict(self, error: float, limit: float) -> str:
        self.wrong += not error < limit
        return f"error {error:.1e}, limit {limit:.0e}   {'ok' if error < limit else 'WRONG'}"

    def _checked(self, check: Check) -> str:
        result = run_settings(parse_settings(check.tables), check.folder, self._job(self.backend, self.world))
        return "" if result is None else self._verdict(check.error(result), check.limit)

    def _timed(self, tables: Tables) -> str:
        ours = None
        try:
            if (ours := run_settings(parse_settings(tables), Path(), self._job(self.backend, self.world))) is None:
                return ""
            if self.backend.on_host:
                return f"{ours.summary['seconds']:.1f} s"
            theirs = self._on_cpu(tables)
        except (TooLargeError, StoppedError) as error:
            if ours is None and isinstance(error, StoppedError):
                raise
            reason = "it does not fit" if isinstance(error, TooLargeError) else "the time ran out"
            return f"not run: {reason}" if ours is None else f"{ours.summary['seconds']:.1f} s; on the CPU {reason}"
        seconds, beside = ours.summary["seconds"], theirs.summary["seconds"]
        verdict = self._verdict(largest_error(datasets_of(ours), datasets_of(theirs)), AGREEMENT)
        return f"{seconds:.1f} s, CPU {beside:.1f} s, {beside / seconds:.1f}×; {verdict}"

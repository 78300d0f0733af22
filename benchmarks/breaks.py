"""Put each deliberate fault of breaks.toml into a temporary copy of the fast solvers, and see its test catch it."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOLVERS = Path("aiida_tdagwph/engine/solvers")
TESTS = Path("tests/engine")


@dataclass(frozen=True)
class Break:
    """One table of breaks.toml."""

    name: str
    fault: str
    file: str
    text: str
    replacement: str
    test: str

    def obstacle(self) -> str | None:
        """Why it no longer applies to the source."""
        path = ROOT / SOLVERS / self.file
        if not path.is_file():
            return f"{self.file} is gone"
        count = path.read_text(encoding="utf-8").count(self.text)
        return None if count == 1 else f"{self.file} has `{self.text}` {count} times, and not once"

    @contextmanager
    def applied(self, copy: Path) -> Iterator[None]:
        path = copy / SOLVERS / self.file
        sound = path.read_text(encoding="utf-8")
        path.write_text(sound.replace(self.text, self.replacement), encoding="utf-8")
        try:
            yield
        finally:
            path.write_text(sound, encoding="utf-8")


def read_breaks() -> list[Break]:
    solvers = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return [Break(f"{solver}.{name}", **keys) for solver, tables in solvers.items() for name, keys in tables.items()]


def run_tests(copy: Path, tests: list[str]) -> subprocess.CompletedProcess[str]:
    """Without cached bytecode, which would hide a change of the same length within one second."""
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-xq", "--tb=line", "-m", "", *(f"{TESTS}/{test}" for test in tests)]
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)


def count_missed(breaks: list[Break], copy: Path) -> int:
    """A failure shows nothing unless the same test passes without the fault, so that is tried first."""
    sound = run_tests(copy, sorted({one.test for one in breaks}))
    if sound.returncode != pytest.ExitCode.OK:
        sys.exit(f"{sound.stdout}{sound.stderr}\nThese tests must exist, and pass without any fault.")
    missed = 0
    for one in breaks:
        with one.applied(copy):
            broken = run_tests(copy, [one.test])
        if broken.returncode == pytest.ExitCode.TESTS_FAILED:
            reason = next((line[1:].strip() for line in broken.stdout.splitlines() if line.startswith("E ")), "")
            print(f"{one.name:<42}caught: {reason[:100]}", flush=True)
        else:
            print(f"{one.name:<42}MISSED by {one.test}. {one.fault}", flush=True)
            missed += 1
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="solvers or single breaks, such as full.halved-dephasing; else all")
    parser.add_argument("--dry-run", action="store_true", help="only check that they still apply to the source")
    arguments, breaks = parser.parse_args(), read_breaks()
    if names := set(arguments.names):
        if unknown := names - {name for one in breaks for name in (one.name, one.name.split(".")[0])}:
            parser.error(f"breaks.toml has no solver or break called {', '.join(sorted(unknown))}")
        breaks = [one for one in breaks if names & {one.name, one.name.split(".")[0]}]
    usable = [one for one in breaks if not one.obstacle()]
    for one in breaks:
        if one not in usable:
            print(f"{one.name:<42}NO LONGER APPLIES: {one.obstacle()}; update breaks.toml")
    print(f"{len(usable)} of {len(breaks)} apply", flush=True)
    missed = 0
    if usable and not arguments.dry_run:
        with tempfile.TemporaryDirectory() as scratch:
            for folder in "aiida_tdagwph", "tests":
                shutil.copytree(ROOT / folder, Path(scratch) / folder, ignore=shutil.ignore_patterns("__pycache__"))
            shutil.copy(ROOT / "pyproject.toml", scratch)
            missed = count_missed(usable, Path(scratch))
        print(f"{len(usable) - missed} of {len(usable)} are caught")
    sys.exit(int(missed > 0 or usable != breaks))


if __name__ == "__main__":
    main()

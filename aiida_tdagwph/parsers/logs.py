"""What the parsers have in common: a job's logs, and exit codes that quote them."""

from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_tdagwph.versions import PROGRAM_CACHE_VERSION


class LogParser(Parser):
    """A parser that can say why a job failed."""

    CACHE_VERSION = PROGRAM_CACHE_VERSION

    def text(self, name: str) -> str:
        """A retrieved file, or nothing if it is missing."""
        repository = self.retrieved.base.repository
        if name not in repository.list_object_names():
            return ""
        return repository.get_object_content(name, "rb").decode(errors="replace")

    def fail(self, label: str, reason: str) -> ExitCode:
        code: ExitCode = self.exit_codes[label].format(reason=reason.strip())
        return code

    def lost(self, label: str, log: str) -> ExitCode:
        """For a job that gave no reason: the scheduler's, or else the last line that it wrote."""
        if self.node.exit_status:
            return ExitCode(self.node.exit_status, self.node.exit_message, invalidates_cache=True)
        lines = (log + "\n" + self.text(self.node.get_option("scheduler_stderr") or "")).splitlines()
        return self.fail(label, next((line for line in reversed(lines) if line.strip(" -=")), "it left no log"))

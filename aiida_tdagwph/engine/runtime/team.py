"""The MPI ranks that work on one trajectory together. A team of one needs no MPI."""

from dataclasses import dataclass
from typing import Any, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class Team:
    """Every member must make the same calls in the same order."""

    communicator: Any = None  # of mpi4py

    @property
    def rank(self) -> int:
        return 0 if self.communicator is None else self.communicator.rank

    @property
    def size(self) -> int:
        return 1 if self.communicator is None else self.communicator.size

    def counts(self, total: int) -> list[int]:
        """How many of `total` rows each member holds."""
        return [(total + rank) // self.size for rank in range(self.size)]

    def part(self, total: int) -> slice:
        """This member's rows."""
        counts = self.counts(total)
        return slice(sum(counts[: self.rank]), sum(counts[: self.rank + 1]))

    def collect(self, value: Value) -> list[Value]:
        """The value of every member, by rank."""
        return [value] if self.size == 1 else self.communicator.allgather(value)

    def total(self, value: Any) -> Any:
        """The sum over the members, rounded alike on each."""
        first, *others = self.collect(value)
        return sum(others, first)

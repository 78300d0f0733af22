"""The MPI ranks of a job, and the teams that share a trajectory. mpi4py is imported only under a launcher."""

import os
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, TypeVar

from aiida_tdagwph.errors import InputError

Value = TypeVar("Value")
# What Open MPI, MPICH and Intel MPI, MVAPICH, and SLURM's srun tell their ranks.
_SIZES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"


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

    def dealt(self, count: int) -> list[int]:
        """This member's tasks, if they are dealt out back and forth. That is fair where they fall in size."""
        return [n for n in range(count) if self.rank in (n % (2 * self.size), (-1 - n) % (2 * self.size))]

    def collect(self, value: Value) -> list[Value]:
        """The value of every member, by rank."""
        return [value] if self.size == 1 else self.communicator.allgather(value)

    def total(self, value: Any) -> Any:
        """The sum over the members, rounded alike on each."""
        first, *others = self.collect(value)
        return sum(others, first)


@dataclass(frozen=True)
class World(Team):
    """The team of all ranks."""

    local_rank: int = 0
    local_size: int = 1  # the ranks on this node

    def teams(self, sizes: list[int]) -> tuple[int, Team]:
        """Split into teams of neighbours. Return this rank's and its number, len(sizes) if it is left over."""
        number = sum(sum(sizes[: n + 1]) <= self.rank for n in range(len(sizes)))
        return number, Team(None if self.size == 1 else self.communicator.Split(number, self.rank))

    def divided(self, count: int) -> tuple[int, "World"]:
        """Split into so many worlds of neighbours. Return this rank's and its number. They still share the node."""
        number, team = self.teams([(self.size + n) // count for n in range(count)])
        return number, replace(self, communicator=team.communicator)

    def send_to_root(self, values: list[Any]) -> list[Any]:
        """On rank 0, the values of all the others. They travel one by one, since MPI limits a message to 2 GB."""
        counts = self.collect(len(values))
        if self.rank == 0:
            return [self.communicator.recv(source=rank) for rank in range(1, self.size) for _ in range(counts[rank])]
        for value in values:
            self.communicator.send(value, dest=0)
        return []

    def abort(self, status: int) -> None:
        """End every rank, since the others would wait for this one for ever."""
        if self.size > 1:
            self.communicator.Abort(status)


def join_world() -> World:
    """The ranks that a launcher started together with this process."""
    launched = next((int(os.environ[name]) for name in _SIZES if os.environ.get(name, "").isdecimal()), None)
    if launched == 1 or (launched is None and "PMIX_RANK" not in os.environ):
        return World()
    try:
        mpi = import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        raise InputError(f'several ranks need mpi4py; install it with `pip install ".[mpi]"` ({error})') from error
    if launched not in (None, mpi.COMM_WORLD.size):
        raise InputError(
            f"{launched} ranks were started, but mpi4py sees {mpi.COMM_WORLD.size}; "
            "start them with the launcher of the MPI library that mpi4py uses"
        )
    node = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED)
    return World(mpi.COMM_WORLD, node.rank, node.size)

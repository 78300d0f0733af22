"""The seam between the host, which prepares arrays with NumPy, and the library that propagates them.

Past this seam the solvers call only functions of the array API standard. Every copy between host and device,
and between the ranks of a team, goes through a method of `Backend`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_tdagwph.crystal.device import Array as Array
from aiida_tdagwph.crystal.device import Device
from aiida_tdagwph.engine.runtime.ranks import Team
from aiida_tdagwph.errors import NumericalError, TooLargeError
from aiida_tdagwph.threads import Outcome, Threads


@dataclass(frozen=True)
class Backend(Device):
    """An array library, one of its devices, a precision, and the ranks that share the work."""

    double: bool = True
    team: Team = field(default_factory=Team)
    threads: Threads = field(default_factory=Threads, compare=False)

    @property
    def itemsize(self) -> int:
        """The bytes of one complex number."""
        return 16 if self.double else 8

    @property
    def dtype(self) -> Any:
        return self.xp.complex128 if self.double else self.xp.complex64

    @property
    def name(self) -> str:
        """The device, for people."""
        return "cpu"

    @property
    def libraries(self) -> tuple[str, ...]:
        """The modules that do its work, which are imported by now."""
        return "numpy", "scipy"

    @property
    def device_memory(self) -> float | None:
        """The bytes that this rank may fill on a device that does not share the host's memory."""
        return None

    @property
    def mpi_reads_device(self) -> bool:
        """Whether MPI may be handed this library's arrays. If not, they pass through the host."""
        return self.on_host

    @property
    def card(self) -> str | None:
        """Equal for the ranks that use the same GPU."""
        return None

    def shared_by(self, ranks: int) -> "Backend":
        """With this rank's share of what is now free on the device."""
        return self

    def capped(self) -> "Backend":
        """One whose share never grows beyond the present one."""
        return self

    def ran_out(self, error: Exception) -> bool:
        """Whether this error means that an allocation failed."""
        return isinstance(error, MemoryError)

    def threaded(self, beside_blas: bool = False) -> AbstractContextManager[None]:
        """Within it the `threads` work, unless the arrays are on a device that spreads the work itself."""
        return self.threads.working(beside_blas) if self.on_host else nullcontext()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Around all work on the device. Its failures become the package's errors, which have their exit statuses."""
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise NumericalError(f"the linear algebra failed on {self.name}: {error}") from error
        except Exception as error:
            if not self.ran_out(error):
                raise
            raise TooLargeError(f"the memory ran out: {' '.join(str(error).split())}") from error

    def wait(self) -> None:
        """Return once the device has done all that it was given."""

    def put(self, host: ArrayLike) -> Array:
        """Copy to the device. Whole numbers stay so, and all else becomes complex."""
        array = np.asarray(host)
        kind = np.int64 if array.dtype.kind in "iu" else np.complex128 if self.double else np.complex64
        return self.put_as_is(np.asarray(array, dtype=kind, order="C"))

    def zeros(self, *shape: int) -> Array:
        """A complex array on the device."""
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    @property
    def _unchecked(self) -> dict[str, str]:
        """NumPy gathers nearly twice as fast when it need not raise an error."""
        return {"mode": "wrap"} if self.on_host else {}

    def pick(self, array: Array, positions: Array) -> Array:
        """Elements of an array by their position in C order."""
        return self.xp.take(self.xp.reshape(array, (-1,)), positions, **self._unchecked)

    def gather(self, arrays: Array, positions: Array) -> Array:
        """(batch, position): `pick` for each array of a batch."""
        return self.xp.take(
            self.xp.reshape(arrays, (arrays.shape[0], math.prod(arrays.shape[1:]))),
            positions,
            axis=1,
            **self._unchecked,
        )

    def dealt(self, count: int) -> list[int]:
        return self.team.dealt(count)

    def pooled(self, outcomes: list[Outcome]) -> list[Outcome]:
        return [outcome for theirs in self.team.collect(outcomes) for outcome in theirs]

    def join(self, rows: Array, counts: list[int]) -> Array:
        """The rows of all members one after the other, given how many each has."""
        if self.team.size == 1:
            return rows
        sizes = [count * math.prod(rows.shape[1:]) for count in counts]
        whole = self._pass(rows, sum(sizes), lambda sent, got: self.team.communicator.Allgatherv(sent, [got, sizes]))
        return self.xp.reshape(whole, (sum(counts), *rows.shape[1:]))

    def total(self, part: Array) -> Array:
        """The sum over the members."""
        return part if self.team.size == 1 else self.xp.sum(self.join(part[None, ...], [1] * self.team.size), axis=0)

    def product(self, left: Array, *others: Array) -> Array:
        """The matrix product, of which each member works out its rows."""
        rows = left if self.team.size == 1 else left[self.team.part(left.shape[0]), :]
        return self.join(reduce(self.multiply, others, rows), self.team.counts(left.shape[0]))

    def multiply(self, left: Array, right: Array) -> Array:
        """The matrix product within this rank, of which each of the `threads` works out some rows."""
        parts = self.threads.parts(left.shape[-2], 8 * math.prod(left.shape) * right.shape[-1])
        if len(parts) == 1:
            return left @ right
        return self.xp.concat(self.threads.map(lambda rows: left[..., rows, :] @ right, parts), axis=-2)

    def exchange(self, array: Array, send: list[int], receive: list[int]) -> Array:
        """Flat: `send[r]` elements of `array` go to member r in turn, and `receive[r]` come from it."""
        if self.team.size == 1:
            return self.xp.reshape(array, (-1,))
        communicator = self.team.communicator
        return self._pass(array, sum(receive), lambda sent, got: communicator.Alltoallv([sent, send], [got, receive]))

    def _pass(self, array: Array, size: int, collective: Callable[[Any, Any], None]) -> Array:
        sent = self.xp.reshape(array, (-1,))
        if self.mpi_reads_device:
            received = self.xp.empty(size, dtype=array.dtype, device=self.device)
            self.wait()  # MPI knows nothing of the device's queue
            collective(sent, received)
            return received
        sent = np.ascontiguousarray(self.get(sent))
        received = np.empty(size, dtype=sent.dtype)
        collective(sent, received)
        return self.put_as_is(received)

"""Jobs that move together or apart: the batch of a server, the kit of an assembly, and forks."""

from __future__ import annotations

from collections.abc import Mapping

from tqdsl._records import record

# Readings that only the standard figures ask for: by how much the parts in forks outnumber their
# jobs; the rate at which kits use parts up; and the places that small batches leave empty.
SPARE_PARTS, USED_UP, EMPTY_SEATS = "spare_parts", "used_up", "empty_seats"
# For each way to drop out, the reading of the rate at which parts of spoiled jobs take it.
AGAIN = {how: f"{how}_again" for how in ("lost", "abandoned", "discarded")}


@record
class Batch:
    """A server waits for the `least` number of jobs, and takes up to the `most`.

    Where the station's room was given as a buffer it `keeps_seats`: the places that a smaller batch
    leaves empty at its server are no waiting places.
    """

    least: int
    most: int
    keeps_seats: bool = False

    def __str__(self) -> str:
        return str(self.most) if self.least == self.most else f"{self.least}..{self.most}"


@record
class Kit:
    """The `parts` that one job is made of, by where they come from. Each input has a `buffer`.

    The job is the first part from the first input. The other parts leave the system.
    """

    parts: Mapping[str, int]
    buffer: int | None = None

    @property
    def lead(self) -> str:
        return next(iter(self.parts))

    def __str__(self) -> str:
        return ", ".join(f"{origin}: {count}" for origin, count in self.parts.items())

    def used_up(self, origin: str) -> int:
        """The parts from `origin` that leave the system with each kit."""
        return self.parts[origin] - (origin == self.lead)


@record
class Fork:
    """The stations of each branch. A part enters the first of them."""

    branches: tuple[tuple[str, ...], ...]

    @property
    def heads(self) -> tuple[str, ...]:
        return tuple(branch[0] for branch in self.branches)

    @property
    def stations(self) -> tuple[str, ...]:
        return tuple(name for branch in self.branches for name in branch)

    def __str__(self) -> str:
        return f"fork({', '.join(self.heads)})"

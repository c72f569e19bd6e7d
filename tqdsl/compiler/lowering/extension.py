"""The modes that a server can be in, and what a station feature can add to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum, auto
from typing import TYPE_CHECKING, NamedTuple

from tqdsl._records import record
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook
from tqdsl.model.expressions.tree import ONE, ZERO, Expr
from tqdsl.model.network import Link, Network, Station

if TYPE_CHECKING:
    from tqdsl.compiler.lowering.servers import Servers

# The interruption of a job that is finished, and is about to take its link.
DONE = "done"


@record
class RouteChoice:
    """The routing decision made on taking a server: the job will leave by one of `links`.

    A server that takes a batch also has a `load`: so many jobs of each class.
    """

    links: tuple[Link, ...]
    probability: Expr
    load: tuple[tuple[str, int], ...] = ()


@record
class Mode:
    """What a server with an unfinished job is doing. `choice` and `phase` count from 0.

    `interruption` is empty while the service can go on, and otherwise says why it cannot. Until
    the service `has_begun`, the job's wait goes on, and its choice and phase are not yet drawn.
    """

    job_class: str
    choice: int
    phase: int
    interruption: str = ""
    has_begun: bool = True


# The condition that the service of a job with this route choice is not paused.
Running = Callable[[RouteChoice], Expr]


class Claim(NamedTuple):
    """One kind of work at a station that needs a unit of a resource.

    So much of it is `wanting` a unit, and so much is `holding` one. On getting a unit it has one of
    the effects in `grants`, by their probabilities. Its jobs wait in `mode`, if they have a server.
    Work that `may_lapse` can cease to want a unit before it has one.
    """

    resource: str
    words: str
    wanting: Expr
    holding: Expr
    grants: Sequence[tuple[Expr, Effect]]
    mode: Mode | None = None
    may_lapse: bool = False


class Readiness(IntEnum):
    """The steps by which a server becomes usable. Only one that has taken a step takes the next."""

    PRESENT = auto()  # It is on duty, and is not down.
    ON = auto()
    PREPARED = auto()
    HAS_UNIT = auto()


class Extension:
    """What a station feature adds to the servers of one station. By default that is nothing.

    A subclass declares its variables in `__init__`, and sets the attributes that it needs.
    """

    # The states of a busy server are multiplied by about this. None leaves the size unestimated.
    states_per_server: int | None = None
    # The words for the ways in which a service can be interrupted, to be resumed later.
    interruptions: tuple[str, ...] = ()
    # The modes that a job can pass before its service begins.
    own_modes: tuple[Mode, ...] = ()
    # At most so many servers can have an unfinished job. Blocked servers are already left out.
    usable: Expr | None = None
    # Whether a single server that is not blocked is usable, as a condition that is quick to test.
    is_usable: Expr = ONE
    # The step that the `usable` servers have taken.
    readiness = Readiness.PRESENT

    def __init__(self, servers: Servers) -> None:
        self.servers, self.station = servers, servers.station

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        """Clauses for the station's other settings with which the feature has no meaning."""
        return iter(())

    @staticmethod
    def chain_clashes(network: Network, station: Station) -> Iterator[str]:
        """The same for the settings with which it needs clocks, and so makes no Markov chain."""
        return iter(())

    @staticmethod
    def waiting_phases(station: Station, job_class: str, clocks: bool) -> int:
        """The phases that a job can be in while it waits, and that its queue has to remember."""
        return 1

    def drains(self, job_class: str) -> bool:
        """Whether such jobs can leave the queue even while all servers are blocked."""
        return False

    @property
    def down(self) -> Expr:
        """The servers that are down."""
        return ZERO

    def entries(self, job_class: str, changes: bool, load: int) -> list[tuple[Mode, Expr]] | None:
        """As `Servers.entries`, if the job passes this feature's own modes first."""
        return None

    def claims(self, running: Running) -> Iterator[Claim]:
        """The feature's work that needs a resource."""
        return iter(())

    def on_finish(self) -> Effect:
        """What else happens when a service ends."""
        return []

    def on_failure(self) -> Effect:
        """How a usable server without a job of its own loses its readiness by a failure."""
        return []

    def on_unblock(self, row: Expr, place: int) -> Effect:
        """What else happens when the server at this place of one of `blocked_rows` is freed."""
        return []

    def busy(self, job_class: str) -> Expr:
        """The jobs that count as busy although no server has taken them."""
        return ZERO

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        """`working` gives the condition that a server is in a mode, and is not paused."""

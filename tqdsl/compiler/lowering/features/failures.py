"""Breakdowns: a service is interrupted, and resumes in the same phase after the repair.

Under ps no job belongs to a server, so a failure only leaves fewer servers to share.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from tqdsl.compiler.lowering.blocking import holding_links
from tqdsl.compiler.lowering.down_marks import DownMarks
from tqdsl.compiler.lowering.extension import Claim, Extension, Mode, Readiness, Running
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, change, updates_of
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.compiler.lowering.timers import (
    add_unordered_timers,
    advancing,
    clock_for,
    in_series,
    is_clocked,
)
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Var, apply, equal, total
from tqdsl.model.features.failures import FEATURE
from tqdsl.model.jobs import Clock, Precedence
from tqdsl.model.network import Network, Station
from tqdsl.model.rules import Rule

_AWAITING = "down and awaits repair"


class Lowering(Extension):
    states_per_server = 2

    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        self._failures = FEATURE.of(self.station)
        repair = self._failures.repair
        phases = 1 if is_clocked(repair, servers.has_clocks) else len(in_series(repair))
        self._in_repair = ("down", *(f"down in phase {k + 1}" for k in range(1, phases)))
        # A service that holds a unit of the repair's own resource needs no second one.
        self._asks = self.station.repair_uses not in (None, self.station.uses)
        if not self.station.is_shared:
            self.interruptions = (_AWAITING,) * self._asks + self._in_repair
        self._idle: Expr = ZERO
        self._idle_awaiting: Expr = ZERO
        self._wear: Expr = ZERO
        self._marks = DownMarks(servers, self._failures.any_time and self.station.servers != 1)
        if self._failures.any_time or self.station.is_shared:
            words = "down with no unfinished job"
            self._idle = servers.count_servers(FEATURE.name, "idle_down", words)
            if self.station.repair_uses:
                words += ", and await repair"
                self._idle_awaiting = servers.count_servers(FEATURE.name, "idle_awaiting", words)
            usable = servers.on_duty - servers.all_held - self._idle + self._marks.down
            # A server can hold a finished job and be down as well.
            self.usable = (
                apply("max", usable, 0) if servers.held or self.station.staffing else usable
            )
            self.is_usable = equal(self._idle, 0)

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        failures = FEATURE.of(station)
        if failures.any_time and station.servers is None:
            yield (
                "has infinite servers that fail at any time, so infinitely many would be down; "
                "use 'fails while_working'"
            )
        elif failures.uptime.rate is None and _has_marks(network, station):
            # A mark tells that a blocked server is up, and not since when.
            yield (
                "has several servers that fail at any time and block after_service, which needs an "
                "exponential mttf; use 'fails while_working', or one station for each server"
            )

    @staticmethod
    def chain_clashes(network: Network, station: Station) -> Iterator[str]:
        if FEATURE.of(station).uptime.rate is None and station.servers != 1:
            yield "would have to remember the wear of each of its servers, by the phases of mttf"
        if FEATURE.of(station).repair.rate is None and _has_marks(network, station):
            yield "would have to remember the phase of the repair of each of its blocked servers"

    def on_unblock(self, row: Expr, place: int) -> Effect:
        """A server that is down turns off as its job goes."""
        effect, is_down = self._marks.leave(row, place)
        on = (part for part in self.servers.extensions if part.readiness is Readiness.ON)
        names = (name for part in on for name, _ in updates_of(part.on_failure()) if effect)
        return [*effect, *((name, Var(name) - is_down) for name in names)]

    @property
    def down(self) -> Expr:
        modes = (mode for mode in self.servers.modes if mode.interruption in self.interruptions)
        return total(map(self.servers.count, modes)) + self._idle

    def claims(self, running: Running) -> Iterator[Claim]:
        servers, crew = self.servers, self.station.repair_uses or ""
        for mode in (mode for mode in servers.modes if mode.interruption == _AWAITING):
            repairs = [replace(mode, interruption=word) for word in self._in_repair]
            grant = servers.call_up(mode) + servers.begin(repairs[0])
            holding = total(map(servers.count, repairs))
            yield Claim(crew, "a repair", servers.count(mode), holding, [(ONE, grant)], mode)
        if (awaiting := self._idle_awaiting) != ZERO:
            grants = [(ONE, change(awaiting, -1) + self._marks.next_turn())]
            yield Claim(
                crew, "the repair of a free server", awaiting, self._idle - awaiting, grants
            )

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        servers, any_time = self.servers, self._failures.any_time
        self._wear = self._wear_phases(book)
        if self.station.is_shared:
            self._add_shared(book, working)
            return
        for up in (mode for mode in servers.modes if not mode.interruption):
            exposed = servers.present(up) if any_time else working(up)
            effect = servers.switch(up, replace(up, interruption=self.interruptions[0]))
            clock = self._life(stage=servers.stage(up), speed=ONE if any_time else exposed)
            self._add_failure(book, clock, exposed, servers.server_share(up), effect)
            self._add_repair(book, up)
        if any_time:
            free = self._up(besides=servers.in_use)
            self._add_without_job(book, self._life(count=free), free)

    def _up(self, besides: Expr = ZERO) -> Expr:
        """The servers that are up, less `besides` and the blocked ones that have marks."""
        servers = self.servers
        count = servers.on_duty - besides - self._idle
        count -= servers.all_held - self._marks.down if self._marks else ZERO
        if not self.station.staffing:
            return count
        # A blocked server stays when its shift is over.
        stays = self._failures.any_time and servers.held and not self._marks
        return apply("max", count, servers.all_held - self._idle if stays else ZERO, 0)

    def _add_shared(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        """The servers that are up share the work evenly, and so the wear."""
        servers, up = self.servers, self._up()
        busy = total(apply("if", working(m), servers.server_share(m), 0) for m in servers.modes)
        exposed, clock = up if self._failures.any_time else busy, self._life(count=up)
        speed = exposed / apply("max", up, 1)
        self._add_without_job(book, clock and replace(clock, speed=speed), exposed)

    def _add_without_job(self, book: Rulebook, clock: Clock | None, exposed: Expr) -> None:
        """So many servers can fail, and interrupt no service by it."""
        effect = change(self._idle, 1) + change(self._idle_awaiting, 1)
        for count, lost in self._by_readiness(exposed):
            self._add_failure(book, clock, count > 0, count, effect + lost)
        self._add_idle_repair(book)
        self._add_blocked(book)

    def _by_readiness(self, exposed: Expr) -> Iterator[tuple[Expr, Effect]]:
        """The `exposed` servers by the steps that they have taken, and how those are undone."""
        servers, lost = self.servers, Effect()
        steps = sorted((e for e in servers.extensions if e.on_failure()), key=lambda e: e.readiness)
        is_idle = self.station.is_shared or self.station.uses or self.station.preparation_rate
        for step in steps if is_idle else ():
            if self._failures.any_time:
                assert step.usable is not None
                further = apply("max", step.usable - servers.with_own_job, 0)
                yield exposed - further, list(lost)
                exposed = further
            lost += step.on_failure()
        yield exposed, lost

    def _add_blocked(self, book: Rulebook) -> None:
        failures, head = self._failures, self._heading("is repaired")
        down = change(self._idle, 1) + change(self._idle_awaiting, 1)
        for is_up, marked in self._marks.failures(self._idle_awaiting):
            book.timed(self._heading("fails"), is_up, failures.failure_rate, marked + down)
        for repair, mended in self._marks.repairs():
            guard, effect = equal(repair, 1), mended + change(self._idle, -1)
            if is_clocked(failures.repair, book.has_clocks):
                clock = clock_for(repair.name, failures.repair, Precedence.SERVER, count=repair)
                book.clocked(clock, head, guard, ONE, effect)
            else:
                book.timed(head, guard, failures.repair_rate, effect)

    def _heading(self, words: str) -> Rule:
        return self.servers.heading(FEATURE.name, words)

    def _wear_phases(self, book: Rulebook) -> Expr:
        """The phase of the time to a failure. The one server keeps it from job to job."""
        uptime = self._failures.uptime
        if is_clocked(uptime, book.has_clocks) or (count := len(in_series(uptime))) == 1:
            return ZERO
        return book.declare(self._heading("fails"), "phase", count - 1)

    def _life(self, stage: str | None = None, speed: Expr = ONE, count: Expr = ONE) -> Clock | None:
        """The clock of the time to a failure, for the servers in `stage` or the `count` others."""
        servers, failures = self.servers, self._failures
        if not is_clocked(failures.uptime, servers.has_clocks):
            return None
        # A server that holds a finished job is among the others, which can fail at any time.
        kept = [*map(servers.stage, servers.modes)]
        kept += [] if failures.any_time else map(servers.held_stage, servers.held)
        work, speed = f"{servers.name} life", apply("if", speed, 1, 0)
        clock = clock_for(f"{work} {stage}", failures.uptime, Precedence.FAILURE, speed, work=work)
        return replace(clock, stage=stage, count=count, pauses_in=tuple(kept), passed_on=True)

    def _add_failure(
        self, book: Rulebook, clock: Clock | None, exposed: Expr, count: Expr, effect: Effect
    ) -> None:
        head, wear = self._heading("fails"), self._wear
        if clock:
            book.clocked(clock, head, exposed, count, effect)
            return
        for index, phase in enumerate(in_series(self._failures.uptime)):
            guard = exposed if wear == ZERO else exposed & equal(wear, index)
            book.timed(advancing(head, index), guard, phase.onward * count, change(wear, 1))
            book.timed(head, guard, phase.ending * count, effect + change(wear, -index))

    def _add_repair(self, book: Rulebook, up: Mode) -> None:
        servers, repair, head = self.servers, self._failures.repair, self._heading("is repaired")
        modes = [replace(up, interruption=word) for word in self._in_repair]
        if is_clocked(repair, book.has_clocks):
            stage = servers.stage(modes[0])
            clock = clock_for(stage, repair, Precedence.SERVER, stage=stage)
            book.clocked(clock, head, servers.present(modes[0]), ONE, servers.switch(modes[0], up))
            return
        for index, (down, phase) in enumerate(zip(modes, in_series(repair), strict=True)):
            guard, count = servers.present(down), servers.server_share(down)
            for later in modes[index + 1 : index + 2]:
                onward = servers.switch(down, later)
                book.timed(advancing(head, index), guard, phase.onward * count, onward)
            book.timed(head, guard, phase.ending * count, servers.switch(down, up))

    def _add_idle_repair(self, book: Rulebook) -> None:
        repair, head = self._failures.repair, self._heading("is repaired")
        count = self._idle - self._marks.in_repair - self._idle_awaiting
        effect = change(self._idle, -1)
        if is_clocked(repair, book.has_clocks):
            clock = clock_for(head.name, repair, Precedence.SERVER, count=count)
            book.clocked(clock, head, count > 0, ONE, effect)
        else:
            add_unordered_timers(book, head, repair, count, self.station.servers or 0, effect)


def _has_marks(network: Network, station: Station) -> bool:
    is_one_of_several = FEATURE.of(station).any_time and station.servers != 1
    return is_one_of_several and bool(holding_links(network, station))

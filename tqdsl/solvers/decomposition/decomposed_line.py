"""A tandem line divided into cells, and the limits beyond which it is refused."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from operator import or_

from tqdsl.errors import NotApplicableError
from tqdsl.solvers.decomposition.boundary_states import node_of
from tqdsl.solvers.decomposition.machine_specs import AFTER_SERVICE, MachineSpec, machine_specs
from tqdsl.solvers.decomposition.machines import MachineStructure, machine_of
from tqdsl.solvers.decomposition.partition import MOST_CELL_STATES, Nodes, Windows, partition_line
from tqdsl.solvers.decomposition.phase_reduction import simplified
from tqdsl.solvers.decomposition.states import elimination_work, states_in
from tqdsl.solvers.tandem_line import TandemLine

_MOST_MODES = 400
_MOST_SERVERS = 200
_MOST_ELIMINATION_WORK = 2e10
_MOST_STATES = 10_000_000


@dataclass(frozen=True)
class DecomposedLine:
    """A line's machines and cells. Machine j is fed by buffer j.

    A cell holds the buffers of one of the `windows`, the machines between them, and the boundary
    state of the machine at each end. The machines of an `exponential` line have one phase and never
    fail. `reduced` says that some machine's phases were changed.
    """

    specs: tuple[MachineSpec, ...]
    nodes: Nodes
    windows: Windows
    exponential: bool
    reduced: bool

    @cached_property
    def sizes(self) -> list[int]:
        """An upper bound on the number of states of each cell."""
        return [states_in(self.nodes, window) for window in self.windows]

    @cached_property
    def cycle(self) -> float:
        """The slowest machine's time for a job, which is the cells' unit of time."""
        return max(spec.cycle for spec in self.specs)

    @property
    def seconds(self) -> float:
        sweeps = 20 + len(self.windows) / 4
        return 0.01 + sweeps * sum(5e-5 + 3e-7 * size for size in self.sizes)


def decompose(tandem: TandemLine, cell_size: int | None, cell_solver: str) -> DecomposedLine:
    """Divide `tandem` into cells that `cell_solver` can solve. Raises NotApplicableError."""
    paired = cell_solver in ("method-1", "method-2")
    line = _within_limits(tandem, cell_size or (2 if paired else None))
    if cell_solver == "direct":
        if max(elimination_work(line.nodes, w) for w in line.windows) > _MOST_ELIMINATION_WORK:
            raise NotApplicableError("its cells are too large for --cell-solver direct")
    elif paired:
        holds = any(spec.rule == AFTER_SERVICE for spec in line.specs)
        if holds or not line.exponential or any(len(window) != 2 for window in line.windows):
            raise NotApplicableError(
                f"--cell-solver {cell_solver} solves only two-station cells of "
                "exponential servers that never fail and block before_service"
            )
    return line


def _within_limits(tandem: TandemLine, cell_size: int | None) -> DecomposedLine:
    specs, structures = simplified(written := machine_specs(tandem))
    for spec, structure in zip(specs, structures, strict=True):
        if structure.servers > _MOST_SERVERS or structure.mode_count > _MOST_MODES:
            raise NotApplicableError(f"{spec.name} has too many servers or phases for a cell")
    if any(structure.speeds > 1 for structure in structures[1:]):
        # A rate that reads its buffer is known only in a cell that holds both of its sides.
        cell_size = cell_size or 2
    exponential = all(structure.mode_count == 1 for structure in structures)
    nodes, windows = partition_line(_nodes(structures), exponential, cell_size)
    line = DecomposedLine(specs, nodes, windows, exponential, specs != tuple(written))
    largest = max(line.sizes)
    if largest > MOST_CELL_STATES or sum(line.sizes) > _MOST_STATES:
        name = specs[line.windows[line.sizes.index(largest)][0]].name
        raise NotApplicableError(
            f"its cells would have {sum(line.sizes):,} states, {largest:,} of them at {name}, and "
            f"the limits are {_MOST_STATES:,} and {MOST_CELL_STATES:,}"
        )
    return line


def _nodes(structures: Sequence[MachineStructure]) -> Nodes:
    """Each machine with its boundary states, given the classes of delay on either side of it."""
    causes = [frozenset(structure.delays) for structure in structures]
    before = [None, *accumulate(causes[:-1], or_)]
    after = list(accumulate(reversed(causes), or_, initial=frozenset({0})))[-2::-1]
    return tuple(map(node_of, map(machine_of, structures), before, after))

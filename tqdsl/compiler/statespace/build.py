"""Building the chain of a network within the state limit, by the search that suits its size."""

from __future__ import annotations

from tqdsl.compiler.lowering import lower, why_not_lowered
from tqdsl.compiler.lowering.applicability import refusal
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.size import Size, estimate_size, unlimited_stations
from tqdsl.compiler.statespace.transitions import Explored, explore_plainly
from tqdsl.errors import LimitError
from tqdsl.model.network import Network
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.rules import RuleSystem
from tqdsl.numerics.arrays import RateMatrix
from tqdsl.numerics.runtime.resources import available_memory

# The search in Python explores this many states in about a tenth of a second, and the compiled one
# loads in a share of that.
_PLAIN_WALK_STATES = 5_000
_WALKS_PER_LOADING = 4
_BYTES_PER_STATE = 600
_MOST_STATES_BY_DEFAULT = 30_000_000
# An unlimited buffer stays finite only if a rate falls to zero. The search for that stops here.
_MOST_STATES_UNLIMITED = 2_000_000


def default_max_states(variables: int = 0) -> int:
    """As many states as three quarters of the memory can explore and solve, to two digits."""
    fitting = available_memory() * 3 // 4 // (_BYTES_PER_STATE + 4 * variables)
    return min(round(fitting, 2 - len(str(fitting))), _MOST_STATES_BY_DEFAULT)


def plain_walk_limit(rules: RuleSystem) -> int:
    """The most states for the search in Python, whose cost per state grows with the rules."""
    return _PLAIN_WALK_STATES * 12 // max(12, len(rules.rules))


def why_no_chain(network: Network, size: Size, max_states: int | None) -> str | None:
    """Why the chain cannot be built, as far as that is known without trying; or None."""
    if reason := why_not_lowered(network):
        return reason
    if size.log_floor == float("inf"):
        return _unlimited(network)
    limit = int(max_states or default_max_states())
    return _too_large(str(size), limit) if size.surely_exceeds(limit) else None


def check_chain_fits(network: Network, size: Size, max_states: int | None) -> None:
    """Raises with the reason of `why_no_chain`. Ask before lowering a network that may be huge."""
    if reason := why_no_chain(network, size, max_states):
        raise refusal(network, reason) if why_not_lowered(network) else LimitError(reason)


def build_chain(network: Network, max_states: int | None = None) -> Chain:
    """The chain of `network`.

    Raises LimitError if it is infinite or has more than `max_states` states, NotApplicableError
    if the network cannot be lowered, and ModelError where a rule fails in a reachable state.
    """
    size = estimate_size(network)
    check_chain_fits(network, size, max_states)
    rules = lower(network)
    return chain_of(rules, explore_within(network, rules, size, max_states))


def explore_within(
    network: Network,
    rules: RuleSystem,
    size: Size,
    max_states: int | None,
    labelled: bool = False,
    in_bulk: bool = False,
) -> Explored:
    """The states and transitions of `network`'s `rules`. Raises as `build_chain` does.

    `in_bulk` says that many chains share the cost of loading the compiled search.
    """
    check_chain_fits(network, size, max_states)
    limit = int(max_states or default_max_states(len(rules.variables)))
    unlimited = size.log_guess == float("inf")
    if unlimited and not max_states:
        limit = min(limit, _MOST_STATES_UNLIMITED)
    affordable = plain_walk_limit(rules) // (50 if in_bulk else _WALKS_PER_LOADING)
    # A chain is often many times the floor of a loose size.
    in_python = 4 * size.floor <= affordable if size.loose else size.states <= 1.2 * affordable
    explored = explore_plainly(rules, min(limit, affordable), labelled) if in_python else None
    if explored is None and not (in_python and limit <= affordable):
        from tqdsl.compiler.statespace.compiled_search import explore

        explored = explore(rules, limit, labelled, None if size.loose else size.states)
    if explored:
        return explored
    if unlimited:
        raise LimitError(f"{_unlimited(network)} (it passed {limit:,} states)")
    found = f"more than {limit:,} states" + f" ({size})" * (size.states > limit)
    raise LimitError(_too_large(found, limit))


def chain_of(rules: RuleSystem, explored: Explored) -> Chain:
    rates = RateMatrix(explored.starts, explored.targets, explored.values)
    return Chain(rules, explored.coordinates, rates, explored.initial)


def _unlimited(network: Network) -> str:
    names = unlimited_stations(network)
    if not names:
        variables = (variable.name for variable in network.variables if variable.is_unlimited)
        return (
            f"with no limit on {listed(variables)} the chain seems endless; a range would end it, "
            "and --max-states searches further"
        )
    shown = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
    buffers = f"buffers of {shown} are" if len(names) > 1 else f"buffer of {shown} is"
    return f"the {buffers} unlimited, so the chain has no end; a 'capacity' would give it one"


def _too_large(size: str, limit: int) -> str:
    return f"the chain has {size}, past the limit of {limit:,}, which --max-states can raise"

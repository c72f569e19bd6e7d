"""The variables and rules that a model declares itself."""

from __future__ import annotations

from tqdsl.model.description import RuleDeclaration, VariableDeclaration
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Var, is_constant
from tqdsl.model.network import Phases
from tqdsl.model.resolution.distributions import named_time
from tqdsl.model.resolution.events import read_move, read_trigger
from tqdsl.model.resolution.folding import fold, value_of
from tqdsl.model.resolution.quantities import amount, pinned
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.rules import LOWEST, Rule, Variable
from tqdsl.model.syntax import Call, Prefix


def resolve_variables(scope: Scope) -> tuple[Variable, ...]:
    variables = []
    for member in scope.members["var"]:
        with scope.findings:
            variables.append(declared_variable(scope, member.name))
    return tuple(variables)


def declared_variable(scope: Scope, name: str) -> Variable:
    _, declaration, indices = scope.names["var"][name]
    assert isinstance(declaration, VariableDeclaration)
    env = Environment(scope, declaration.place, indices)
    written = declaration.low
    is_negated = isinstance(written, Prefix) and written.operator == "neg"
    open_below = is_negated and env.is_word(written.children()[0], "infinite", "param")
    low = LOWEST if open_below else env.whole(written, f"the low end of {name}")
    high = None
    if not env.is_word(declaration.high, "infinite", "param"):
        high = env.whole(declaration.high, f"the high end of {name}")
    # Compiled code holds an unlimited variable in 32 bits.
    most = -LOWEST if high is None else high
    if low > most:
        cause = f"the range {low}..{most} of {name} is empty"
        raise env.mistake(cause, "Put the low end first.")
    start = min(0, most) if open_below else low
    if declaration.start is not None:
        start = env.whole(declaration.start, f"the start value of {name}")
    if not low <= start <= most:
        cause = f"{name} starts at {start}, outside its range {low}..{most}"
        raise env.mistake(cause, "Change the start value, or widen the range.")
    return Variable(name, low, high, start, place=env.place, open_below=open_below)


def resolve_rules(scope: Scope) -> tuple[Rule, ...]:
    rules = []
    for name, declaration, indices in scope.members["rule"]:
        assert isinstance(declaration, RuleDeclaration)
        env = Environment(scope, declaration.place, indices)
        guard: Expr = ONE
        rate: Expr = ZERO
        priority, after, on, move = 0, None, None, None
        updates: dict[str, Expr] = {}
        with scope.findings:
            guard = _guard(env, name, declaration)
        with scope.findings:
            _check_timing(env, name, declaration)
            priority = _priority(env, name, declaration)
            rate, after = _timing(env, name, declaration, guard)
        with scope.findings:
            updates = {} if _never_fires(declaration, guard) else _updates(env, declaration)
        with scope.findings:
            if not _never_fires(declaration, guard):
                on, move = read_trigger(env, declaration), read_move(env, declaration)
        effect = tuple(updates.items())
        rules.append(
            Rule(name, guard, rate, effect, priority, env.place, after=after, on=on, move=move)
        )
    return tuple(rules)


def _guard(env: Environment, name: str, declaration: RuleDeclaration) -> Expr:
    if declaration.guard is None:
        return ONE
    guard = pinned(env, declaration.guard)
    if is_constant(guard):
        return ONE if value_of(guard, f"the condition of {name}", env.place) else ZERO
    return fold("and", [guard], env.place)


def _never_fires(declaration: RuleDeclaration, guard: Expr) -> bool:
    """Whether a family's member is ruled out, so that its rate and updates are not resolved.

    With `when i < K`, the last rule never fires, and its `x[i + 1]` names nothing.
    """
    return guard == ZERO and bool(declaration.indices)


def _check_timing(env: Environment, name: str, declaration: RuleDeclaration) -> None:
    is_timed = declaration.rate or declaration.after
    if declaration.on:
        if is_timed or declaration.weight or declaration.priority:
            cause = f"the rule {name} fires with its event, so it has no timing of its own"
            mend = "Keep 'on' alone. For a delay, set a variable here that a timed rule reads."
            raise env.mistake(cause, mend)
        return
    if not is_timed and not declaration.weight:
        mend = "Add 'rate E', 'after D' for another time, or 'weight E' if it takes no time."
        raise env.mistake(f"the rule {name} has no rate", mend)
    if declaration.rate and declaration.after:
        mend = "Keep 'rate' for an exponential time, and 'after' for any other."
        raise env.mistake(f"the rule {name} has both a rate and 'after'", mend)
    word, noun = ("rate", "a rate") if declaration.rate else ("after", "'after'")
    if is_timed and declaration.weight:
        mend = f"Keep '{word}' if it takes time, and 'weight' if it is instant."
        raise env.mistake(f"the rule {name} has both {noun} and a weight", mend)
    if is_timed and declaration.priority:
        mend = f"Remove it, or write 'weight' for '{word}' to make the rule instant."
        raise env.mistake(f"the rule {name} takes time, so it cannot have a priority", mend)


def _priority(env: Environment, name: str, declaration: RuleDeclaration) -> int:
    """0 for a timed rule."""
    if declaration.priority:
        return env.whole(declaration.priority, f"the priority of {name}", 1)
    return 1 if declaration.weight else 0


def _timing(
    env: Environment, name: str, declaration: RuleDeclaration, guard: Expr
) -> tuple[Expr, Phases | None]:
    """The rate or the weight; and with a weight of 1, the time of a rule that has no rate."""
    node = declaration.rate or declaration.weight or declaration.after
    if node is None or _never_fires(declaration, guard):
        return ZERO, None
    if declaration.after:
        if isinstance(node, Call) and node.function == "hyperexponential":
            # It is lowered to phases in series, whose order depends on its means.
            env = env.for_constant("a rule's hyperexponential time")
        time = named_time(env.at(node.place), node, "after", name)
        return (ZERO, None) if guard == ZERO else (time.rate, None) if time.rate else (ONE, time)
    rate = env.expression(node)
    what = f"the {'weight' if declaration.weight else 'rate'} of {name}"
    return ZERO if guard == ZERO else amount(env.at(node.place), rate, what), None


def _updates(env: Environment, declaration: RuleDeclaration) -> dict[str, Expr]:
    updates: dict[str, Expr] = {}
    for update in declaration.updates:
        for inner in env.each(update.loops):
            name, value = inner.member(update.target, "var"), pinned(inner, update.value)
            if name in updates:
                mend = "All updates happen at once: combine the two."
                raise inner.mistake(f"this rule updates {name} twice", mend, update.target)
            if update.operator != "=":
                value = fold(update.operator[0], [Var(name), value], env.place)
            updates[name] = value
    return updates

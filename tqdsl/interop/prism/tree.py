"""The Lark transformer that builds a syntax tree from the rules of prism.lark."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from lark import Transformer, v_args

from tqdsl.interop.prism import program as prism
from tqdsl.interop.prism.program import Branch, Query, Quoted, StateVariable, Window
from tqdsl.language.lexer import Token
from tqdsl.model.limits import read_number
from tqdsl.model.resolution.diagnostics import mistake
from tqdsl.model.syntax import Call, Conditional, Infix, Literal, Name, Node, Prefix

Threshold = tuple[str, Node] | None


@v_args(inline=True)
class PrismTreeBuilder(Transformer[Any, Any]):
    def program(self, *declarations: object) -> tuple[object, ...]:
        return declarations

    def model_type(self, word: Token) -> prism.ModelType:
        return prism.ModelType(word.place)

    def value_type(self, word: Token | None) -> str:
        kind = word.word if word else ""
        return "double" if kind in ("rate", "prob") else kind

    old_type = value_type

    def constant(self, kind: str, name: Token, value: Node | None) -> prism.Constant:
        return prism.Constant(self.name(name), kind, value)

    def formula(self, name: Token, value: Node) -> prism.Formula:
        return prism.Formula(self.name(name), value)

    def label(self, name: Token, value: Node) -> prism.Label:
        return prism.Label(self.quoted(name), value)

    def initial_states(self, condition: Node) -> prism.InitialStates:
        return prism.InitialStates(condition)

    def variable(self, name: Token, low: Node, high: Node, start: Node | None) -> StateVariable:
        return StateVariable(self.name(name), (low, high), start)

    def flag(self, name: Token, start: Node | None) -> StateVariable:
        return StateVariable(self.name(name), None, start)

    def unbounded(self, name: Token, start: Node | None) -> StateVariable:
        return StateVariable(self.name(name), (), start)

    def module(self, name: Token, *parts: object) -> prism.Module:
        variables = tuple(part for part in parts if isinstance(part, StateVariable))
        commands = tuple(part for part in parts if isinstance(part, prism.Command))
        return prism.Module(self.name(name), variables, commands)

    def renamed_module(
        self, name: Token, base: Token, *renamings: tuple[Name, Name]
    ) -> prism.RenamedModule:
        return prism.RenamedModule(self.name(name), self.name(base), renamings)

    def renaming(self, old: Token, new: Token) -> tuple[Name, Name]:
        return self.name(old), self.name(new)

    def command(self, action: Name, guard: Node, *branches: Branch) -> prism.Command:
        return prism.Command(action, guard, branches)

    def action(self, opening: Token, name: Token | None, _: Token) -> Name:
        return Name(name.text if name else "", place=opening.place)

    def branch(self, rate: Node | None, *assignments: tuple[Name, Node]) -> Branch:
        return Branch(rate, assignments)

    def idle_branch(self, word: Token) -> Branch:
        if word.word != "true":
            mend = "Write rate : (x'=x+1), or rate : true to change nothing."
            raise mistake(f"'{word.text}' is no update", mend, word.place)
        return Branch(None, ())

    def idle_branch_with_rate(self, rate: Node, word: Token) -> Branch:
        return replace(self.idle_branch(word), rate=rate)

    def assignment(self, target: Token, value: Node) -> tuple[Name, Node]:
        return self.name(target), value

    def rewards(self, word: Token, name: Token | None, *rest: Any) -> prism.Rewards:
        return prism.Rewards(self.quoted(name) if name else Quoted("", place=word.place), rest[:-1])

    def reward(self, action: Name | None, guard: Node, value: Node) -> prism.Reward:
        return prism.Reward(action, guard, value)

    def property(self, name: Token | None, value: Node) -> prism.Property:
        return prism.Property(self.quoted(name) if name else None, value)

    def system(self, word: Token, name: Token | None, process: Node, _: Token) -> prism.System:
        return prism.System(self.quoted(name) if name else Quoted("", place=word.place), process)

    def on_shared_actions(self, left: Node, right: Node) -> Node:
        return prism.Parallel(left, right, None, place=left.place)

    def on_no_action(self, left: Node, right: Node) -> Node:
        return self.on_actions(left, (), right)

    def on_actions(self, left: Node, actions: tuple[Name, ...], right: Node) -> Node:
        return prism.Parallel(left, right, actions, place=left.place)

    def actions(self, *names: Token) -> tuple[Name, ...]:
        return tuple(map(self.name, names))

    def hiding(self, process: Node, actions: tuple[Name, ...]) -> Node:
        return self.with_relabellings(process, *((action, Name("")) for action in actions))

    def with_relabellings(self, process: Node, *names: tuple[Name, Name]) -> Node:
        return prism.Relabelled(process, names, place=process.place)

    def query(self, head: Query, threshold: Threshold, body: Node, starts: Call | None) -> Node:
        asked = replace(head, body=body, threshold=threshold)
        if starts is None:
            return asked
        kind, states = starts.arguments
        return replace(starts, arguments=(Name("forall") if threshold else kind, asked, states))

    def start_states(self, states: Node, *extremes: Token) -> Call:
        """The older form of a filter, `{states}{min}{max}`, without the query that it is about."""
        words = sorted({extreme.word for extreme in extremes})
        kind = "range" if words == ["max", "min"] else " and ".join(words) or "state"
        return Call("filter", (Name(kind), states), place=states.place)

    def quantified(self, head: Query, body: Node) -> Query:
        return replace(head, body=body)

    def probability(self, word: Token) -> Query:
        return Query(word.text[0], Node(), place=word.place)

    quantifier = probability

    def long_run(self, word: Token) -> Query:
        return Query("S", Node(), place=word.place)

    def expectation(self, word: Token, *braced: Any) -> Query:
        return Query(word.text[0], Node(), rewards=braced[1], place=word.place)

    def value_question(self, *_: Token | None) -> Threshold:
        return None

    def threshold(self, sign: Token, bound: Node) -> Threshold:
        return sign.text, bound

    def unary_path(self, word: Token, window: Window | None, operand: Node) -> Node:
        return prism.Temporal(word.text, (operand,), window or Window(), place=word.place)

    def binary_path(self, left: Node, word: Token, window: Window | None, right: Node) -> Node:
        return prism.Temporal(word.text, (left, right), window or Window(), place=word.place)

    def until_time(self, _: Token, time: Node) -> Window:
        return Window(None, time)

    def from_time(self, _: Token, time: Node) -> Window:
        return Window(time, None)

    def at_time(self, _: Token, time: Node) -> Window:
        return Window(time, time)

    def between_times(self, *parts: Any) -> Window:
        return Window(parts[1], parts[3])

    def reward_in_long_run(self, _: Token) -> Node:
        return prism.Accumulation("S")

    def reward_at(self, word: Token, _: Token, time: Node) -> Node:
        return prism.Accumulation(word.text, time)

    reward_up_to = reward_at

    def reward_in_all(self, _: Token) -> Node:
        return prism.Accumulation("C")

    def reward_along(self, path: Node) -> Node:
        return path

    def conditional(self, condition: Node, then: Node, otherwise: Node) -> Node:
        return Conditional(condition, then, otherwise, place=condition.place)

    def implication(self, premise: Node, conclusion: Node) -> Node:
        return self.disjunction(Prefix("not", premise, place=premise.place), conclusion)

    def equivalence(self, left: Node, right: Node) -> Node:
        return Infix(("==",), (left, right), place=left.place)

    def disjunction(self, *operands: Node) -> Node:
        return Infix(("or",) * (len(operands) - 1), operands, place=operands[0].place)

    def conjunction(self, *operands: Node) -> Node:
        return Infix(("and",) * (len(operands) - 1), operands, place=operands[0].place)

    def prefix(self, sign: Token, operand: Node) -> Node:
        return Prefix("not" if sign.text == "!" else "neg", operand, place=sign.place)

    def chain(self, *parts: Any) -> Node:
        operators = tuple("==" if sign.text == "=" else sign.text for sign in parts[1::2])
        return Infix(operators, parts[::2], place=parts[0].place)

    sum = product = chain

    def number(self, token: Token) -> Node:
        place = token.place
        return Literal(read_number(token.text, place), place=place)

    def name(self, token: Token) -> Name:
        return Name(token.text, place=token.place)

    def quoted(self, token: Token) -> Quoted:
        return Quoted(token.text[1:-1], place=token.place)

    def call(self, function: Token, *arguments: Node) -> Node:
        first = arguments[0]
        if function.word == "func" and isinstance(first, Name):
            return Call(first.name.lower(), arguments[1:], place=function.place)
        return Call(function.word, arguments, place=function.place)

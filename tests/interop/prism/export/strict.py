"""A checker as strict as PRISM 4, for the part of its language that an export uses.

It shares no code with the reader. It follows PRISM's tokens, types and rule for time bounds. It
checks commands and rewards in doubles over all that the ranges allow, as PRISM's MTBDD engines do.
"""

import math
import re

import numpy as np

KEYWORDS = """A bool C clock const ctmc double dtmc E endinit endinvariant endmodule endobservables
endrewards endsystem F false filter formula func G global I init int invariant label max maxmax
maxmin mdp min minmax minmin module nondeterministic observable observables P Pmax Pmaxmax Pmaxmin
Pmin Pminmax Pminmin pomdp popta prob probabilistic pta R rate rewards Rmax Rmaxmax Rmaxmin Rmin
Rminmax Rminmin S stochastic system true U W X""".split()  # noqa: SIM905
NAME = r"[A-Za-z_][A-Za-z_0-9]*"
TOKEN = re.compile(
    rf"{NAME}'?|[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?|<=>|=>|->|<-|<<|>>|\[\[|\]\]|\.\.|[!<>]=|\S"
)
LEVELS = [("|",), ("&",), ("!",), ("=", "!="), ("<", "<=", ">", ">="), ("+", "-"), ("*", "/")]
SIGNS = {
    "|": np.logical_or,
    "&": np.logical_and,
    "=": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
}
MOST_STATES = 20_000


class RejectedError(Exception):
    pass


def require(holds, why):
    if not np.all(holds):
        raise RejectedError(why)


def check(text):
    """Raises RejectedError where PRISM would refuse the program or its commented properties."""
    program, _, properties = text.partition("// Properties.")
    reader = Reader(program)
    with np.errstate(all="ignore"):
        reader.program()
        reader.begin("\n".join(line[2:] for line in properties.split("\n")[1:]))
        while reader.next():
            name = reader.quoted()
            reader.take(":")
            value = reader.expression()
            reader.take(";")
            require(name not in reader.quotes, f"{name} is used twice")
            reader.quotes[name] = value


def states(ranges):
    """All that the ranges allow, or of too many a sample with many values near the ends."""
    if math.prod(high - low + 1 for low, high in ranges) <= MOST_STATES:
        return [grid.ravel() for grid in np.meshgrid(*(np.arange(a, b + 1) for a, b in ranges))]
    draw = np.random.default_rng(0).integers
    return [
        draw(low - (high - low) // 2, high + (high - low) // 2 + 1, MOST_STATES).clip(low, high)
        for low, high in ranges
    ]


class Reader:
    """An expression's value is a pair: "int", "double" or "bool", and its array over the states."""

    def __init__(self, text):
        self.names, self.quotes, self.rewards, self.ranges = {}, {}, set(), {}
        self.begin(text)

    def begin(self, text):
        self.tokens = ["", *reversed(TOKEN.findall(re.sub(r"//.*", "", text)))]

    def next(self, *texts):
        return self.tokens[-1] in texts if texts else self.tokens[-1]

    def skip(self, *texts):
        return self.next(*texts) and self.tokens.pop()

    def take(self, *texts):
        for text in texts:
            require(self.skip(text), f"syntax error at {self.next()}, for {text}")

    def name(self):
        word = self.tokens.pop()
        require(re.fullmatch(NAME, word) and word not in KEYWORDS, f"syntax error at {word}")
        return word

    def quoted(self):
        self.take('"')
        name = self.name()
        self.take('"')
        return name

    def declare(self, name, value):
        require(name not in self.names, f"{name} is used twice")
        self.names[name] = value

    def of(self, *kinds):
        kind, values = self.expression()
        require(kind in kinds, f"type error: {kind} for {kinds[0]}")
        return values

    def program(self):
        self.take("ctmc")
        while self.skip("const"):
            self.take("double")
            self.definition(self.declare, self.name(), "double", "int")
        self.module()
        while word := self.skip("formula", "label", "rewards"):
            if word == "formula":
                self.definition(self.declare, self.name(), "bool")
            elif word == "label":
                self.definition(self.quotes.__setitem__, self.quoted(), "bool")
            else:
                self.reward()
        require(not self.next(), f"syntax error at {self.next()}")

    def definition(self, store, name, *kinds):
        self.take("=")
        store(name, (kinds[0], self.of(*kinds)))
        self.take(";")

    def module(self):
        self.take("module")
        self.name()
        while not self.next("[", "endmodule"):
            name, numbers = self.name(), []
            for before in ([":", "["], [".."], ["]", "init"]):
                self.take(*before)
                numbers.append(int(self.of("int")))
            self.take(";")
            low, high, start = numbers
            require(low <= start <= high and 0 < high - low < 2**31 - 1, "invalid range")
            self.ranges[name] = (low, high)
        for name, column in zip(self.ranges, states(self.ranges.values()), strict=True):
            self.declare(name, ("int", column * 1.0))
        while self.skip("["):
            self.command()
        self.take("endmodule")

    def command(self):
        if not self.next("]"):
            self.name()
        self.take("]")
        off, whole = ~self.of("bool"), 0.0
        self.take("->")
        while True:
            rate = self.of("double", "int")
            require(off | ((rate >= 0) & np.isfinite(rate)), "a rate is negative or no number")
            whole = whole + rate
            self.take(":")
            while not self.skip("true"):
                self.take("(")
                low, high = self.ranges[self.tokens.pop().removesuffix("'")]
                self.take("=")
                value = self.of("int")
                require(off | ((low <= value) & (value <= high)), "an update is out of range")
                self.take(")")
                if not self.skip("&"):
                    break
            if not self.skip("+"):
                break
        self.take(";")
        require(off | (whole > 0), "the rates sum to 0")

    def reward(self):
        self.rewards.add(self.quoted())
        off = ~self.of("bool")
        self.take(":")
        value = self.of("double", "int")
        require(off | ((value >= 0) & np.isfinite(value)), "a reward is negative or no number")
        self.take(";", "endrewards")

    def expression(self):
        kind, values = self.operators(0)
        if not self.skip("?"):
            return kind, values
        then = self.operators(0)
        self.take(":")
        otherwise = self.expression()
        require(kind == "bool" and (then[0] == "bool") == (otherwise[0] == "bool"), "type error")
        kind = then[0] if then[0] == otherwise[0] else "double"
        return kind, np.where(values, then[1], otherwise[1])

    def operators(self, level):
        if level == len(LEVELS):
            return self.operand()
        if LEVELS[level] == ("!",):
            if not self.skip("!"):
                return self.operators(level + 1)
            kind, values = self.operators(level)
            require(kind == "bool", "type error at !")
            return kind, ~values
        kind, values = self.operators(level + 1)
        while sign := self.skip(*LEVELS[level]):
            other, more = self.operators(level + 1)
            require((kind == "bool") == (other == "bool") == (level < 2), f"type error at {sign}")
            values = SIGNS[sign](values, more)
            kind = "bool" if level < 5 else "int" if kind == other == "int" else "double"
            kind = "double" if sign == "/" else kind
        return kind, values

    def operand(self):
        if self.skip("-"):
            kind, values = self.operand()
            return kind, -values
        if self.skip("("):
            value = self.expression()
            self.take(")")
            return value
        if word := self.skip("true", "false"):
            return "bool", np.bool_(word == "true")
        if self.next('"'):
            return self.quotes[self.quoted()]
        if word := self.skip("P", "S", "R", "filter"):
            self.filter() if word == "filter" else self.query(word)
            return "double", np.float64(1)
        if self.next()[:1].isdigit():
            text = self.tokens.pop()
            require(not text.isdigit() or int(text) < 2**31, "invalid integer")
            return "int" if text.isdigit() else "double", np.float64(text)
        name = self.skip("min", "max") or self.name()
        return self.call(name) if self.skip("(") else self.known(name)

    def known(self, name):
        require(name in self.names, f"unknown name {name}")
        return self.names[name]

    def call(self, name):
        parts = [self.expression()]
        while self.skip(","):
            parts.append(self.expression())
        self.take(")")
        kinds, values = zip(*parts, strict=True)
        require("bool" not in kinds and (len(parts) == 1) == (name in ("floor", "ceil")), name)
        kind = "double" if "double" in kinds else "int"
        if name in ("floor", "ceil"):
            return "int", getattr(np, name)(values[0])
        if name in ("min", "max"):
            return kind, getattr(np, name)(np.broadcast_arrays(*values), axis=0)
        if name == "log":
            return "double", np.log(values[0]) / np.log(values[1])
        require(name == "pow" and kind == "double", f"{name} may fail on ints")
        return kind, np.power(*values)

    def filter(self):
        self.take("(")
        require(self.skip("min", "max", "sum", "first", "state"), "unknown filter")
        self.take(",")
        self.of("double", "int")
        self.take(",")
        self.of("bool")
        self.take(")")

    def query(self, operator):
        if operator == "R":
            self.take("{")
            require(self.quoted() in self.rewards, "unknown rewards")
            self.take("}")
        self.take("=", "?", "[")
        if operator == "R" and (word := self.skip("S", "C", "I")):
            if self.skip("=" if word == "I" else "<="):
                self.of("double", "int")
        else:
            if operator != "S" and not self.skip("X", "F"):
                self.of("bool")
                self.take("U")
            self.time_bound()
            self.of("bool")
        self.take("]")

    def time_bound(self):
        if self.skip("["):
            for end in ",]":
                self.of("double", "int")
                self.take(end)
        elif self.skip("<=", ">="):
            # A name before a parenthesis is the whole bound.
            if self.tokens[-2] == "(" and re.fullmatch(NAME, self.next()):
                self.known(self.name())
            else:
                self.of("double", "int")

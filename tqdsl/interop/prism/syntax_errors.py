"""Messages for syntax errors in PRISM text, and for its features that are not supported."""

from __future__ import annotations

from tqdsl.errors import Finding, did_you_mean
from tqdsl.interop.prism.tokens import FUNCTIONS
from tqdsl.language.lexer import EOF, STRAY, Token, stray_error
from tqdsl.model.resolution.diagnostics import listed

_OTHER_TYPES = (
    *("dtmc", "probabilistic", "mdp", "nondeterministic", "pta", "pomdp", "popta", "ctmdp"),
    *("ma", "smg", "csg", "tptg", "lts", "idtmc", "imdp"),
)
_ONLY_CTMC = "Only a ctmc can be read."
_UNSUPPORTED = {
    **{word: (f"the model type {word}", _ONLY_CTMC) for word in _OTHER_TYPES},
    "invariant": ("an invariant", _ONLY_CTMC),
    "clock": ("a clock", _ONLY_CTMC),
    "observables": ("observables ... endobservables", _ONLY_CTMC),
    "observable": ("an observable", _ONLY_CTMC),
    "player": ("a player", _ONLY_CTMC),
}
_SIGN_ADVICE = {
    "==": "PRISM compares with =.",
    "&&": "Write &.",
    "||": "Write |.",
    "**": "Write pow(x, y).",
    "/*": "A comment begins with //.",
    "=<": "Write <=.",
    "<>": "Write !=.",
    "#": "A comment begins with //.",
    "%": "Write 30% as 0.3, and a remainder as mod(a, b).",
    '"': "Close the quotes on the same line.",
    "\ufffd": "Save the file as UTF-8.",
}
_NOUNS = {"NAME": "a name", "STRING": "a name in quotes", "PRIMED": "a variable with a prime"}
_COMMAND_FORM = "A command has the form: [action] x<3 -> 1.5 : (x'=x+1);"


def explain(tokens: list[Token], index: int, expected: set[str]) -> Finding:
    """The mistake at `tokens[index]`, where the parser wanted one of `expected`.

    That holds the text of each keyword and sign, and the name of each other terminal.
    """
    token, previous = tokens[index], tokens[max(index - 1, 0)]
    after = tokens[min(index + 1, len(tokens) - 1)]
    for suspect in (token, previous) if previous.text == "invariant" else (token,):
        if suspect.word in _UNSUPPORTED:
            what, mend = _UNSUPPORTED[suspect.word]
            return Finding(f"{what} is not supported", mend, suspect.place)
    return (
        _foreign_sign(previous, token, after)
        or _unsupported_operator(tokens[: index + 1])
        or _typo(previous, token, after, expected)
        or _unexpected(previous, token, expected)
    )


def _foreign_sign(previous: Token, token: Token, after: Token) -> Finding | None:
    for text in (previous.text + token.text, token.text + after.text, token.text):
        if text in _SIGN_ADVICE:
            return Finding(f"'{text}' has no meaning here", _SIGN_ADVICE[text], token.place)
    if token.type == STRAY and not (token.text.isascii() and token.text.isprintable()):
        return stray_error(token, "Remove it, or save the file as UTF-8.")
    return None


def _typo(previous: Token, token: Token, after: Token, expected: set[str]) -> Finding | None:
    if token.text == "," and previous.type == after.type == "NUMBER":
        cause = f"'{previous.text},{after.text}' has a comma"
        return Finding(cause, f"Write {previous.text}.{after.text}.", token.place)
    is_new_line = token.line is not previous.line or token.type == EOF
    if is_new_line and ";" in expected and token.text not in (")", "]"):
        cause = f"something is missing after '{previous.text}'"
        return Finding(cause, "End the statement with a semicolon.", previous.place)
    if token.text == "(" and previous.type == "NAME" and "*" in expected:
        mend = f"The functions are {listed(FUNCTIONS[:-2])}. A product needs its *."
        return Finding(f"there is no function '{previous.text}'", mend, previous.place)
    if expected == {"PRIMED"}:
        return Finding("the variable of an update needs a prime", _COMMAND_FORM, token.place)
    return None


def _unsupported_operator(tokens: list[Token]) -> Finding | None:
    """The operators of properties that the grammar leaves out, since no measure has them."""
    texts = [token.text for token in tokens[-2:]]
    if texts == ["}", "/"]:
        mend = "Divide one R by the other."
        return Finding("a ratio of rewards is not supported", mend, tokens[-1].place)
    if texts in (["multi", "("], ["quantile", "("]):
        return Finding(f"{texts[0]}(...) is not supported", "", tokens[-2].place)
    return None


def _unexpected(previous: Token, token: Token, expected: set[str]) -> Finding:
    if "NUMBER" in expected:
        wanted = ["a value"]
    elif "*" in expected:
        wanted = ["an operator, or the sign that ends this expression"]
    else:
        wanted = sorted(
            _NOUNS.get(text, f"'{text}'")
            for text in expected
            if text in _NOUNS or not text[1:].isupper()
        )
    found = "the end" if token.type == EOF else f"'{token.text}'"
    keywords = [text for text in expected if text.islower()]
    mend = did_you_mean(token.text, keywords) if token.type == "NAME" else ""
    if expected == {":"} and previous.type == "NAME":
        mend = did_you_mean(previous.text, ["endmodule"]) or "A module ends with endmodule."
    cause = f"expected {listed(wanted, 'or') or 'the end'}, but found {found}"
    return Finding(cause, mend or "Complete it, or remove it.", token.place)

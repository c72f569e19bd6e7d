"""`tq export`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import tqdsl
from tqdsl.cli import common, forms
from tqdsl.cli.symbolic_model import fixed_values, load_symbolic
from tqdsl.errors import UsageError

if TYPE_CHECKING:
    from tqdsl.symbolic.indexed.blocks import GeneratorBlocks
    from tqdsl.symbolic.listing import Listing

_FORMS = ("mtx", "prism", "sympy", "latex", "json", "tq")
_SYMBOLIC_FORMS = ("sympy", "latex", "json")


def command(
    model: common.ModelPath,
    to: Annotated[str | None, common.format_option(_FORMS)] = None,
    parameters: common.Parameters = None,
    props: common.Props = None,
    symbolic: common.Symbolic = None,
    fragment: common.Fragment = False,
    output: common.Output = None,
    max_states: common.MaxStates = None,
) -> None:
    """Write a model for another tool: its generator, numeric or symbolic, or PRISM rules.

    Example: `tq export tandem.tq --to mtx -o tandem.mtx`
    """
    form = forms.named_form(to or ("latex" if fragment else None), output, _FORMS)
    if fragment and form != "latex":
        raise UsageError("--fragment is for LaTeX. Leave it out, or use --to latex.")
    if symbolic and form not in _SYMBOLIC_FORMS:
        raise UsageError("--symbolic is for the symbolic generator: --to sympy, latex or json.")
    load = load_symbolic if form in _SYMBOLIC_FORMS else common.load_model
    loaded = load(model, parameters, props)
    if form == "mtx":
        from tqdsl.interop.matrix_market import write_matrix_market

        chain = tqdsl.build_chain(loaded, max_states=max_states)
        with common.destination(output) as stream:
            write_matrix_market(chain, stream)
    elif form == "prism":
        common.show(tqdsl.export_prism(loaded, max_states=max_states), output)
    elif form == "tq":
        common.show(tqdsl.dumps(loaded), output)
    else:
        from tqdsl.output.latex.documents import as_fragment
        from tqdsl.symbolic.generator import generator_of

        generator = generator_of(
            loaded, fixed_values(loaded, parameters), symbolic or (), max_states
        )
        text = _generator_text(generator, form)
        common.show(as_fragment(text) if fragment else text, output)


def _generator_text(generator: Listing | GeneratorBlocks, form: str) -> str:
    from tqdsl.output.latex.blocks import blocks_latex
    from tqdsl.output.latex.generator import generator_latex
    from tqdsl.output.text.blocks import blocks_json, blocks_python
    from tqdsl.output.text.generator import generator_json, generator_python
    from tqdsl.symbolic.listing import Listing

    if isinstance(generator, Listing):
        write = {"sympy": generator_python, "latex": generator_latex, "json": generator_json}
        return write[form](generator)
    common.warn(generator.indexed.warnings)
    return {"sympy": blocks_python, "latex": blocks_latex, "json": blocks_json}[form](generator)

"""From a function's annotated parameters and docstring to a Click command and its help."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import click

HELP_FLAGS = ["-h", "--help"]
_TYPES: dict[type, Any] = {Path: click.Path(path_type=Path, readable=False)}


class Option:
    """What the annotation of a parameter says of its option, which by default has its name.

    `parser` reads the typed text, and `group` is the heading above the option in the help.
    """

    def __init__(
        self,
        *flags: str,
        help: str,
        metavar: str | None = None,
        parser: Callable[[str], Any] | None = None,
        group: str = "Options",
    ) -> None:
        self.flags, self.help, self.metavar = flags, help, metavar
        self.parser, self.group = parser, group

    def parameter(self, name: str, kind: type, repeats: bool, default: Any) -> click.Parameter:
        flag = name.replace("_", "-")
        if kind is bool:
            flags = self.flags or (f"--{flag}/--no-{flag}",)
            return click.Option(
                [name, *flags], is_flag=True, default=default, help=self.help, show_default=default
            )
        return click.Option(
            [name, *(self.flags or (f"--{flag}",))],
            type=self.parser or _TYPES.get(kind, kind),
            multiple=repeats,
            default=default,
            metavar=self.metavar,
            help=self.help,
            show_default=True,
        )


class Argument(Option):
    """The same for a parameter that is given by its position."""

    def __init__(self, *, help: str, metavar: str | None = None) -> None:
        super().__init__(help=help, metavar=metavar, group="Arguments")

    def parameter(self, name: str, kind: type, repeats: bool, default: Any) -> click.Parameter:
        if repeats or default is inspect.Parameter.empty:
            return click.Argument([name], nargs=-1 if repeats else 1, metavar=self.metavar)
        shown = f"[{self.metavar or name.upper()}]"
        return click.Argument([name], required=False, default=default, metavar=shown)


class Command(click.Command):
    """The command that calls `function`, whose parameters are each `Annotated` by an `Option`."""

    def __init__(self, name: str, function: Callable[..., None]) -> None:
        self._declared: dict[str | None, Option] = {}
        hints, parameters = get_type_hints(function, include_extras=True), []
        for key, given in inspect.signature(function).parameters.items():
            hint, self._declared[key] = get_args(hints[key])
            parameters.append(self._declared[key].parameter(key, *_kind(hint), given.default))
        super().__init__(
            name,
            callback=lambda **given: function(**{k: _listed(v) for k, v in given.items()}),
            params=parameters,
            help=as_help(function.__doc__),
            context_settings={"help_option_names": HELP_FLAGS},
        )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            declared = self._declared.get(parameter.name, Option(help=""))
            row = (parameter.human_readable_name.strip("[]."), declared.help)
            if isinstance(parameter, click.Option):
                row = parameter.get_help_record(ctx) or row
            groups.setdefault(declared.group, []).append((row[0], as_help(row[1])))
        write_groups(groups, formatter)


def write_groups(groups: dict[str, list[tuple[str, str]]], formatter: click.HelpFormatter) -> None:
    for heading, rows in groups.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)


def as_help(text: str | None) -> str:
    """Click leaves a paragraph unwrapped after a line with only \\b, so examples can be copied."""
    return inspect.cleandoc(text or "").replace("`", "").replace("\nExample:", "\n\b\nExample:")


def _kind(hint: Any) -> tuple[type, bool]:
    """The type of one value, and whether there may be many."""
    if get_origin(hint) in (Union, UnionType):
        hint = get_args(hint)[0]
    return (get_args(hint)[0], True) if get_origin(hint) is list else (hint, False)


def _listed(value: Any) -> Any:
    return (list(value) or None) if isinstance(value, tuple) else value

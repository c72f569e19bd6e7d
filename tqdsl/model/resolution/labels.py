"""The names that stations, sources and classes are shown by."""

from __future__ import annotations

from collections import Counter

from tqdsl.model.description import Block, Setting
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.tables import cells_of
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Text
from tqdsl.model.tables import one_line

_LONGEST = 200


def resolve_labels(scope: Scope) -> dict[str, str]:
    """Each label by name. One that could stand for two things has the name added."""
    labels: dict[str, str] = {}
    kinds = ("source", "station", "sink", "resource", "class")
    for name, block, indices in (member for kind in kinds for member in scope.members[kind]):
        assert isinstance(block, Block)
        for setting in (setting for setting in block.settings if setting.keyword == "label"):
            with scope.findings:
                env = Environment(scope, setting.place, indices)
                if name in labels:
                    raise env.mistake(f"{name} has 'label' twice", "Keep one of them.")
                labels[name] = _label(env, setting)
    counts = Counter(labels.get(name, name) for kind in kinds for name in scope.names[kind])
    return {name: f"{text} ({name})" if counts[text] > 1 else text for name, text in labels.items()}


def _label(env: Environment, setting: Setting) -> str:
    node, text = setting.value, ""
    if isinstance(node, Text):
        text = one_line(node.text)
    elif node and (cells := cells_of(env, node)) and not cells.is_list:
        text = cells.column.text(cells.rows[0], node.place or env.place)
    if not text:
        mend = 'Write label "Paint shop", or label line.machine[i].'
        raise env.mistake("a label is some text in quotes, or one cell of a table", mend)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."

"""The gallery's pictures say what the product would draw today."""

import re
from xml.etree import ElementTree

import pytest

from tests.support import MODELS, ROOT, tq

NAMES = re.findall(r"\(gallery/(\w+)\.svg\)", (ROOT / "docs" / "gallery.md").read_text("utf-8"))


def words(svg):
    """Where Graphviz puts things depends on its version, but the text does not."""
    return [text.text for text in ElementTree.fromstring(svg).iterfind(".//{*}text")]


@pytest.mark.parametrize("name", NAMES)
def test_a_picture_is_that_of_its_model(name):
    stored = words((ROOT / "docs" / "gallery" / f"{name}.svg").read_bytes())
    drawn = words(tq("graph", MODELS / f"{name}.tq", "--to", "svg").out)
    assert stored and stored == drawn, "Run: make gallery"

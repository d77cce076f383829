"""A class name means one thing in the whole package."""

import re
from collections import Counter
from pathlib import Path

import bids_mcm


def test_no_public_class_name_is_used_twice():
    sources = (path.read_text("utf-8") for path in Path(bids_mcm.__file__).parent.rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"(?m)^class ([A-Z]\w*)", text))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []

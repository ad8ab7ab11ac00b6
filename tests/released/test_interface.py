"""Whatever a program could call in a release, it can call in the same way now."""

import json
from pathlib import Path

import pytest

from tests.released.pin import interface


def positional(items):
    return [item for item in items if str(item).startswith("POSITIONAL")]


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def test_every_name_argument_and_default_is_kept(path):
    released, now = json.loads(path.read_text()), interface()
    assert not released.keys() - now.keys()
    for name, before in released.items():
        assert not set(before) - set(now[name]), name
        assert positional(now[name])[: len(positional(before))] == positional(before), name
        if " " not in name:
            added = [item for item in now[name] if item not in before]
            assert all("=" in item or item.startswith("VAR_") for item in added), f"{name} needs {added}"

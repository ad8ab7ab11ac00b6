"""Data flow one way through the package, and only the listed names are public."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_sw as sw

PACKAGE = Path(sw.__file__).parent


def imports():
    """For each folder or top-level module, the others and the libraries that it imports."""
    found = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = {f"{prefix}{name.name}".removeprefix("pymc_sw.").split(".")[0] for name in node.names}
                found[part] |= names - {part}
    return found


def test_the_folders_form_no_cycle():
    order = list(TopologicalSorter(imports()).static_order())
    flow = ["inputs", "distributions", "custom_steps", "sampling", "studies"]
    assert [part for part in order if part in flow] == flow


@pytest.mark.parametrize(
    ("parts", "forbidden"),
    [
        (["inputs", "kernels", "logdet"], {"pymc", "pytensor"}),
        (["kernels", "logdet", "custom_steps"], {"pandas"}),
        (["results", "plots"], {"models", "custom_steps", "sampling", "predictive"}),
    ],
)
def test_what_a_layer_must_not_import(parts, forbidden):
    found = imports()
    assert all(found[part] and not found[part] & forbidden for part in parts)


def test_completion_offers_only_public_names():
    for module in (sw, sw.datasets, sw.unrestricted):
        assert dir(module) == sorted(module.__all__)

"""Write down the public interface of a release: ``python -m tests.released.pin COMMIT``, at that commit."""

import inspect
import json
import sys
from pathlib import Path

import pymc_sw as sw

NAMESPACES = {"sw": sw, "sw.datasets": sw.datasets, "sw.unrestricted": sw.unrestricted}
#: Classes that users get from a call, and never name.
RETURNED = {
    "ring_design()": lambda: sw.unrestricted.ring_design(6),
    "system_design()": lambda: sw.unrestricted.system_design(6),
    "sparse_precision()": lambda: sw.unrestricted.sparse_precision([[1, 2], [2, 1], [4, 5], [3, 7]]),
}
#: The steps' own attributes are their workings. What users call on them is PyMC's interface.
STEPS = (
    "BinaryGibbs",
    "BlockMetropolis",
    "ConjugateGibbs",
    "GriddyGibbs",
    "ReplicaExchange",
    "TunedMetropolis",
)


def parameters(function):
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The public methods, properties and fields that the library itself defines."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("pymc_sw")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {
        name: parameters(value) if callable(value) and inspect.isroutine(value) else []
        for name, value in found.items()
    }


def step_interface(step):
    """Every option along the chain of constructors, and the statistics that reach a result."""
    own = [
        base for base in step.__mro__ if base.__module__.startswith("pymc_sw") and "__init__" in vars(base)
    ]
    options = {p for base in own for p in parameters(base.__init__) if p.startswith("KEYWORD_ONLY")}
    return {
        "options": [parameters(step.__init__)[1], *sorted(options)],
        "statistics": [step.name, *step.stats_dtypes_shapes],
    }


def interface():
    found = {}
    for prefix, namespace in NAMESPACES.items():
        for name in namespace.__all__:
            value, path = getattr(namespace, name), f"{prefix}.{name}"
            if name in STEPS:
                found |= {f"{path} {part}": items for part, items in step_interface(value).items()}
            elif inspect.isclass(value):
                found[path] = parameters(value)
                found |= {f"{path}.{member}": given for member, given in members(value).items()}
            else:
                found[path] = parameters(value) if callable(value) else []
    for path, make in RETURNED.items():
        found |= {f"{path}.{member}": given for member, given in members(type(make())).items()}
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(path)}: {json.dumps(items)}" for path, items in interface().items())
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

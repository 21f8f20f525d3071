"""Describe the public interface. ``python tests/public_api.py`` prints a release's fixture."""

import inspect
import json
from importlib import import_module

MODULES = [
    "econml_krrcate",
    "econml_krrcate.datasets",
    "econml_krrcate.kernels",
    "econml_krrcate.plot",
    "dowhy_integration",
]


def _is_ours(value):
    return getattr(value, "__module__", "").split(".")[0] in MODULES


def _parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        return []
    return [
        f"{own.kind.name} {own.name}" + ("" if own.default is own.empty else f"={own.default!r}")
        for own in inspect.signature(value).parameters.values()
        if not own.name.startswith("_") or own.kind is own.VAR_KEYWORD
    ]


def describe():
    """Map each public name to its parameters, as "KIND name=default"."""
    found = {}
    for module in map(import_module, MODULES):
        names = getattr(module, "__all__", None) or [
            name for name, value in vars(module).items() if _is_ours(value) and name[0] != "_"
        ]
        for name in names:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _parameters(value)
            for owner in filter(_is_ours, getattr(value, "__mro__", [])):
                for member in [*vars(owner), *vars(owner).get("__annotations__", [])]:
                    if not member.startswith(("_", "set_")):
                        found[f"{path}.{member}"] = _parameters(getattr(value, member, None))
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(describe().items()))
    print("{\n" + ",\n".join(lines) + "\n}")

"""A distribution in a few words, from its form in a model file."""

from typing import Any

MOST_COMPONENTS = 4
_OMITTED_KEYS = ("family", "survival")


def in_brief(spec: dict[str, Any]) -> str:
    """A model-file `spec` as one line, such as `lognormal(mu=7, sigma=2)`. Lists are counted."""
    terms = (_term(name, value) for name, value in spec.items() if name not in _OMITTED_KEYS)
    return f"{spec['family']}({', '.join(terms)})"


def outline(spec: dict[str, Any]) -> str:
    """The families in a model-file `spec`, without parameters: `splice(empirical, gpd)`."""
    parts = [*spec.get("components", ()), *(x for x in spec.values() if isinstance(x, dict))]
    if not parts:
        return spec["family"]
    return f"{spec['family']}({', '.join(map(outline, parts))})"


def _term(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{name}={in_brief(value)}"
    if not isinstance(value, list):
        return f"{name}={value:.6g}"
    if name == "components" and len(value) <= MOST_COMPONENTS:
        return ", ".join(map(in_brief, value))
    return f"{len(value):,} {name}"

"""A distribution in a few words, from its form in a model file."""

from typing import Any

MOST_COMPONENTS = 4
_UNSAID = ("family", "survival")


def in_brief(spec: dict[str, Any]) -> str:
    """As in `lognormal(mu=7, sigma=2, threshold=1000)`. Long lists are only counted."""
    terms = (_term(name, value) for name, value in spec.items() if name not in _UNSAID)
    return f"{spec['family']}({', '.join(terms)})"


def outline(spec: dict[str, Any]) -> str:
    """The families alone, as in `splice(empirical, gpd)`."""
    parts = [*spec.get("components", ()), *(x for x in spec.values() if isinstance(x, dict))]
    return spec["family"] + f"({', '.join(map(outline, parts))})" * bool(parts)


def _term(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{name}={in_brief(value)}"
    if not isinstance(value, list):
        return f"{name}={value:.6g}"
    if name == "components" and len(value) <= MOST_COMPONENTS:
        return ", ".join(map(in_brief, value))
    return f"{len(value):,} {name}"

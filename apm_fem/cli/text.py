"""Results as text for people."""

from typing import Any


def listing(result: dict[str, Any]) -> str:
    """One line for each entry. Warnings have been shown already."""
    shown = {name: value for name, value in result.items() if name != "warnings"}
    width = max(map(len, shown), default=0)
    return "\n".join(f"{name:{width}}  {cell(value)}" for name, value in shown.items())


def theory_text(result: dict[str, Any]) -> str:
    entries = {}
    for name, value in result.items():
        if name.endswith("_modes") and value:
            entries |= {f"{name[:-1]} {number}": mode for number, mode in enumerate(value, 1)}
        elif name != "reasons":
            entries[name] = f"none: {result['reasons'][name]}" if value is None else value
    return listing(entries)


def cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(f"({cell(x)})" if isinstance(x, list) else cell(x) for x in value)
    if isinstance(value, dict):
        return ", ".join(f"{name}: {cell(entry)}" for name, entry in value.items())
    return "-" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)

"""Results as text for people."""

from typing import Any


def listing(result: dict[str, Any]) -> str:
    """Lists of rows as tables, then a line for each entry. Warnings have been shown already."""
    if "table" in result or "reason" in result:
        return result.get("table", "").rstrip()
    tables = {
        name for name, x in result.items() if x and isinstance(x, list) and isinstance(x[0], dict)
    }
    shown = {
        name: x
        for name, x in result.items()
        if name not in {*tables, "warnings", "notes", "profile"}
    }
    width = max(map(len, shown), default=0)
    lines = [table(result[name], digits=5) + "\n" for name in sorted(tables)]
    lines += [f"{name:{width}}  {cell(value)}" for name, value in shown.items()]
    return "\n".join(lines + result.get("notes", []))


def failure_text(result: dict[str, Any]) -> str:
    """Of a stripe, a sweep or a reproduction; empty if nothing failed."""
    failed = result.get("failed") or []
    if isinstance(failed, int):
        return f"{failed} of the points failed: see the table."
    return result.get("reason") or "; ".join(failed)


def table(rows: list[dict[str, Any]], digits: int = 7) -> str:
    """Without the columns that are empty."""
    names = dict.fromkeys(name for row in rows for name, value in row.items() if value is not None)
    rough = ("_error", "_order", "seconds", "_correction")
    columns = [
        [name, *(cell(row.get(name), 3 if name.endswith(rough) else digits) for row in rows)]
        for name in names
    ]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in columns]
    return "\n".join("  ".join(line) for line in zip(*padded))


def convergence_text(result: dict[str, Any]) -> str:
    lines = [table(result["levels"]), ""]
    if result["reference"] != "manufactured":
        lines.append("Each error is the relative difference from the next level.")
    for name, found in result["estimates"].items():
        parts = {"the time step": found["time_error"], "change to come": found["change_to_come"]}
        shares = ", ".join(f"{part}: {size:.2g}" for part, size in parts.items() if size)
        bar = (
            ""
            if found["error"] is None
            else f" +- {found['error']:.2g}" + f" (of which {shares})" * bool(shares)
        )
        if found["error"] is None and found["error_at_t"] is not None:
            bar = f" +- {found['error_at_t']:.2g} at this time, and still changing"
        lines.append(f"{name} = {found['value']:.7g}{bar}")
    return "\n".join([*lines, *result["notes"], f"Table and plots: {result['out']}"])


def comparison_text(result: dict[str, Any]) -> str:
    """A scan's times, and the extremes at each, are left to the files."""
    names = ["t", "distance", "distance_error", "m_equations", "m_lattice", "m_lattice_error"]
    rows = [{name: row[name] for name in names} for row in result.get("differences", [])]
    shown = {name: x for name, x in result.items() if name != "differences" and x != []}
    return listing(shown | ({"differences": rows} if rows and "scan" not in result else {}))


def diagram_text(result: dict[str, Any]) -> str:
    plane = result["plane"]
    if "kinds" not in result:
        return _with_columns(result, f"{plane} band_gas band_liq lane_gas lane_liq stable")
    names = "status gas gas_error liq liq_error rho0 period t"
    rows = [
        {plane: row[plane], "kind": kind} | {name: row[f"{kind}_{name}"] for name in names.split()}
        for kind in result["kinds"]
        for row in result["points"]
    ]
    return listing({"points": rows, "out": result["out"], "notes": result["notes"]})


def sweep_text(result: dict[str, Any]) -> str:
    varied = " ".join(result["varied"])
    return _with_columns(result, f"{varied} status pattern rho_gas rho_liq speed m_max error")


def reproduction_text(result: dict[str, Any]) -> str:
    rows = [row | {"remark": None} for row in result.get("numbers", [])]
    return listing({name: x for name, x in (result | {"numbers": rows}).items() if x != []})


def _with_columns(result: dict[str, Any], names: str) -> str:
    points = [{name: row.get(name) for name in names.split()} for row in result["points"]]
    return listing(result | {"points": points})


def theory_text(result: dict[str, Any]) -> str:
    entries: dict[str, Any] = {}
    for name, value in result.items():
        if name.endswith("_modes") and value:
            entries |= {f"{name[:-1]} {number}": mode for number, mode in enumerate(value, 1)}
        elif name != "reasons":
            entries[name] = f"none: {result['reasons'][name]}" if value is None else value
    return listing(entries)


def cell(value: Any, digits: int = 7) -> str:
    if isinstance(value, list):
        return ", ".join(f"({cell(x)})" if isinstance(x, list) else cell(x) for x in value)
    if isinstance(value, dict):
        return ", ".join(f"{name}: {cell(entry)}" for name, entry in value.items())
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else str(value)

"""How a notebook shows a run."""

from html import escape
from typing import Any

from apm_fem.plots.run_pictures import draw_snapshot
from apm_fem.plots.style import as_data_address, new_figure
from apm_fem.storage.run import Run

_SHOWN = (
    "t stop_reason pattern state rho_mean rho_gas rho_liq speed m_max equilibrated mass_correction"
)


def as_html(run: Run) -> str:
    """Its last field beside the main numbers of its summary, and every warning."""
    summary: Any = run.summary
    rows = [
        f"<tr><th>{name}</th><td>{_text(summary[name], summary.get(name + '_error'))}</td></tr>"
        for name in _SHOWN.split()
        if summary.get(name) is not None
    ]
    parts = [f"<table>{''.join(rows)}</table>"]
    if len(run.times):
        figure, (axes,) = new_figure()
        draw_snapshot(axes, run, float(run.times[-1]))
        parts.insert(0, f'<img alt="The last density" src="{as_data_address(figure, 80)}">')
    doubts = [*summary.get("warnings", []), *filter(None, [summary.get("error")])]
    return (
        f"<p><code>{escape(repr(run))}</code></p>"
        f'<div style="display: flex; flex-wrap: wrap; align-items: center">{"".join(parts)}</div>'
        + "".join(f"<p><b>Warning:</b> {escape(doubt)}</p>" for doubt in doubts)
    )


def _text(value: Any, error: float | None) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else escape(str(value))
    return text if error is None else f"{text} &plusmn; {error:.2g}"

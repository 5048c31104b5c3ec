"""The report: one HTML file that holds its pictures."""

import base64
import io
from html import escape
from typing import Any

from apm_fem.paper.figure import Content, Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222 }
body { max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
img { max-width: 100%; max-height: 46rem; display: block; margin: auto }
table { border-collapse: collapse; width: 100%; font-size: 0.9rem }
th, td { text-align: left; padding: 0.3rem 0.6rem; border-bottom: 1px solid #ddd; vertical-align: top }
td:nth-child(n+2):nth-child(-n+4) { white-space: nowrap; font-variant-numeric: tabular-nums }
.yes { background: #e3f3e6 } .no { background: #fbe0dd } .only { background: #fdf2d0 }
nav a { margin-right: 0.8rem; white-space: nowrap }
"""
_COLUMNS = "quantity", "printed", "ours, paper's method", "ours, converged", "agree?", "remark"


def page(sections: list[tuple[Figure, Content | str]], introduction: list[str]) -> str:
    """A section's content is a message if its computation failed."""
    links = " ".join(
        f'<a href="#fig{figure.number}">Fig. {figure.number}</a>' for figure, _ in sections
    )
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>The active Potts model, reproduced</title><style>{_STYLE}</style></head><body>",
        "<h1>The active Potts model, reproduced</h1>",
        *(f"<p>{escape(paragraph)}</p>" for paragraph in introduction),
        f"<nav>{links}</nav>",
    ]
    for figure, content in sections:
        parts.append(
            f'<h2 id="fig{figure.number}">Fig. {figure.number}. {escape(figure.title)}</h2>'
        )
        if isinstance(content, str):
            parts.append(f'<p class="no">Not computed: {escape(content)}</p>')
            continue
        parts.append(f'<img alt="{escape(figure.title)}" src="{_embedded(content.picture)}">')
        parts.append(f"<p>{escape(content.caption)}</p>")
        if content.numbers:
            parts.append(_table([number.row() for number in content.numbers]))
    return "\n".join([*parts, "</body></html>\n"])


def _embedded(picture: Any) -> str:
    image = io.BytesIO()
    picture.savefig(image, format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _table(rows: list[dict[str, Any]]) -> str:
    lines = ["<table><tr>" + "".join(f"<th>{escape(name)}</th>" for name in _COLUMNS) + "</tr>"]
    for row in rows:
        shade = {"agree": f' class="{row["agree"].split()[0]}"'}
        cells = (
            f"<td{shade.get(name, '')}>{escape('-' if x is None else x)}</td>"
            for name, x in row.items()
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</table>"])

"""Small tables for notebooks. Every cell is escaped, so a user's names stay text."""

from collections.abc import Iterable, Sequence
from html import escape

MAX_ROWS = 12
_LEFT = ' style="text-align: left"'


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = (), omitted: int = 0) -> str:
    """Return an HTML table. A last line counts the `omitted` rows."""
    head = "".join(f"<th{_LEFT}>{escape(name)}</th>" for name in header)
    lines = ["".join(f"<td{_LEFT}>{escape(str(cell))}</td>" for cell in row) for row in rows]
    if omitted > 0:
        lines.append(f'<td{_LEFT} colspan="{max(len(header), 1)}">and {omitted:,} more</td>')
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    # These classes keep a notebook from typesetting a name that has dollar signs.
    start = '<table class="cvxpar tex2jax_ignore mathjax_ignore">'
    return (
        start
        + (f"<thead><tr>{head}</tr></thead>" if head else "")
        + f"<tbody>{body}</tbody></table>"
    )

"""Tables and summaries, printed as text, HTML, Markdown and LaTeX."""

from glmkit.tables.digits import format_number, format_p, p_text
from glmkit.tables.summary import Summary
from glmkit.tables.table import Table
from glmkit.tables.terminal import terminal_text

__all__ = ["Summary", "Table", "format_number", "format_p", "p_text", "terminal_text"]

"""A report as text and as HTML."""

import textwrap
from collections.abc import Callable
from dataclasses import replace
from html import escape

from .lines import Finding, Section

_TITLE = "xbred accessor"
# These are the column at which the text of a finding starts, and the width of a line.
_INDENT, _WIDTH = 20, 100
_MARKS = {"found": "", "missing": "missing: ", "not read": ""}

# Every colour is the page's own, or translucent, so that it suits light and dark themes alike.
# Jupyter aligns table cells to the right with a more specific selector, hence the !important.
_STYLE = """
.xbred-report {font-size: 13px; line-height: 1.45; max-width: 64em}
.xbred-report table {border-collapse: collapse; table-layout: fixed; width: 100%; margin: 0 0 .5em;
  color: inherit; font-size: inherit}
.xbred-report tbody tr, .xbred-report tbody tr:nth-child(odd) {background: none}
.xbred-report th, .xbred-report td {text-align: left !important; vertical-align: top;
  padding: .15em .6em; border-top: 1px solid rgba(128, 128, 128, .25); overflow-wrap: anywhere}
.xbred-report th {width: 10em; font-weight: normal; opacity: .75}
.xbred-report .xbred-what {width: 19em}
.xbred-report .xbred-why {opacity: .75}
.xbred-report tbody tr.xbred-missing {background: rgba(230, 159, 0, .18)}
.xbred-report .xbred-missing .xbred-why {opacity: 1}
.xbred-report summary, .xbred-report .xbred-title {font-weight: bold; padding: .2em 0}
.xbred-report summary {cursor: pointer; display: list-item}
"""


def _printable(text: str) -> str:
    """Text with its control characters escaped, so that a file's names cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _line(finding: Finding) -> str:
    """One finding as wrapped text."""
    why = f" ({_MARKS[finding.status]}{finding.why})" if finding.why else ""
    return textwrap.fill(
        _printable(finding.text + why),
        _WIDTH,
        initial_indent=f"  {finding.topic + ':':{_INDENT - 2}}",
        subsequent_indent=" " * _INDENT,
        break_on_hyphens=False,
    )


def as_text(sections: list[Section], reword: Callable[[str], str] = str) -> str:
    """The report for a terminal. ``reword`` puts the remedies in the reader's terms."""
    lines = [f"<{_TITLE}>"]
    for section in sections:
        lines += [_printable(section.title)] if section.title else []
        lines += [_line(replace(item, why=reword(item.why))) for item in section.findings]
    return "\n".join(lines)


def _row(finding: Finding) -> str:
    """One finding as a row of an HTML table."""
    kind = ' class="xbred-missing"' if finding.status == "missing" else ""
    cells = f"<td colspan=2>{escape(finding.text)}</td>"
    if finding.why:
        why = escape(_MARKS[finding.status] + finding.why)
        cells = (
            f'<td class="xbred-what">{escape(finding.text)}</td><td class="xbred-why">{why}</td>'
        )
    return f"<tr{kind}><th>{escape(finding.topic)}</th>{cells}</tr>"


def as_html(sections: list[Section]) -> str:
    """The report for a notebook."""
    parts = [f'<style>{_STYLE}</style><div class="xbred-title">{_TITLE}</div>']
    for section in sections:
        table = f"<table><tbody>{''.join(map(_row, section.findings))}</tbody></table>"
        summary = f"<summary>{escape(section.title)}</summary>"
        parts.append(f"<details open>{summary}{table}</details>" if section.title else table)
    return f'<div class="xbred-report">{"".join(parts)}</div>'

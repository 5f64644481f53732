"""Tables to paste into a Markdown or LaTeX document. `left` counts the left-aligned columns."""

import re
from collections.abc import Sequence

from longseq.export.text import printable

_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|~$#@^]")
_HTML_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # At the start of a row, these would be read as options of the line break before them.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    lines = [[markdown_text(cell) for cell in row] for row in (header, *rows)]
    lines.insert(1, [":--" if column < left else "--:" for column in range(len(header))])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def latex_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """A plain `tabular`, which needs no package."""
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in (header, *rows))
    columns = ("l" * left).ljust(len(header), "r")
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    )


def markdown_text(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", printable(text)).translate(_HTML_ESCAPES)


def latex_text(text: str) -> str:
    return printable(text).translate(_LATEX_ESCAPES)

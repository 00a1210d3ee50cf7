"""A table as LaTeX for the booktabs package, made to fit the text of an article."""

from collections.abc import Sequence
from textwrap import wrap

from fipde_cli.model.language.latex import escaped

_PAGE = 340  # points of width. The article class has 345, and most journals have more.
# Each size of type, with a generous width of its characters and the space beside each column, in points
_SIZES = (("", 5.3, 12), (r"\footnotesize", 4.5, 6), (r"\scriptsize", 4.2, 4), (r"\tiny", 3.6, 3))
_LONG, _NARROWEST = 16, 70  # Text of more characters may wrap, in a column of at least so many points.
_LABEL = 9  # characters, to which a label wraps unless its column is wider
_ROWS = 36  # on a page. A tabular cannot break, so a longer table is several.


def tabular(header: list[str], rows: Sequence[Sequence[str]], numeric: Sequence[bool]) -> str:
    lengths = [max((len(row[i]) for row in rows), default=0) for i in range(len(header))]
    labels, columns = list(map(escaped, header)), ["r" if number else "l" for number in numeric]
    size, character, space = _SIZES[0]
    if sum(character * max(length, len(label)) + space for length, label in zip(lengths, header)) <= _PAGE:
        return _pages(labels, rows, columns, _ROWS)
    words = [
        wrap(label.replace("_", " "), max(n, _LABEL), break_long_words=False) or [""]
        for label, n in zip(header, lengths)
    ]
    labels = [
        r"\shortstack[" + side + "]{" + r"\\".join(rf"\strut {escaped(w)}" for w in own) + "}"
        for side, own in zip(columns, words)
    ]
    lengths = [max(length, *map(len, own)) for length, own in zip(lengths, words)]
    wrapped = [i for i, length in enumerate(lengths) if length > _LONG and not numeric[i]]
    for size, character, space in _SIZES[1:]:  # noqa: B007
        left = _PAGE - space * len(header) - character * sum(n for i, n in enumerate(lengths) if i not in wrapped)
        if left >= _NARROWEST * len(wrapped):
            break
    total, lines = sum(lengths[i] for i in wrapped), 1.0
    for i in wrapped:
        width = min(_NARROWEST + max(left - _NARROWEST * len(wrapped), 0) * lengths[i] / total, character * lengths[i])
        columns[i], lines = (
            f"p{{{width:.0f}pt}}",
            max(lines, character * sum(len(r[i]) for r in rows) / len(rows or [0]) / width + 0.5),
        )
    body = _pages(labels, rows, columns, max(int(_ROWS / lines), 1), wrapped)
    return f"{{{size}\\setlength{{\\tabcolsep}}{{{space / 2:g}pt}}%\n{body.rstrip()}}}\n"


def _pages(
    labels: list[str], rows: Sequence[Sequence[str]], columns: list[str], count: int, wrapped: Sequence[int] = ()
) -> str:
    def line(row: Sequence[str]) -> str:
        cells = [
            rf"\rightskip=0pt plus 1fil\relax {_breakable(c)}" if i in wrapped else escaped(c)
            for i, c in enumerate(row)
        ]
        return " & ".join(cells) + r" \\"

    top = [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\toprule", " & ".join(labels) + r" \\", r"\midrule"]
    parts = (rows[first : first + count] for first in range(0, max(len(rows), 1), count))
    return "\\par\\medskip\\noindent\n".join(
        "\n".join([*top, *map(line, part), r"\bottomrule", "\\end{tabular}\n"]) for part in parts
    )


def _breakable(text: str) -> str:
    """A very long word may break after any of its letters."""
    return " ".join(
        r"\allowbreak{}".join(map(escaped, word)) if len(word) > _LONG else escaped(word) for word in text.split()
    )

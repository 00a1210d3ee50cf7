"""A table as LaTeX for the booktabs package, made to fit the text of an article."""

from collections.abc import Sequence
from textwrap import wrap

from fipde_cli.model.language.latex import escaped

_PAGE = 340  # points of width. The article class has 345, and most journals have more.
# Each size of type, with a generous width of its characters and the space beside each column, in points
_SIZES = (("", 5.3, 12), (r"\footnotesize", 4.5, 6), (r"\scriptsize", 4.2, 4), (r"\tiny", 3.6, 3))
_LONG, _NARROWEST = 13, 9  # Text of more characters may wrap, in a column of at least so many.
_LINES = 36  # on a page. A tabular cannot break, so a longer table is several.


def tabular(header: list[str], rows: Sequence[Sequence[str]], numeric: Sequence[bool]) -> str:
    """A table that is too wide gets smaller type, labels of several lines, and columns of text that wrap."""
    lengths = [max((len(row[i]) for row in rows), default=0) for i in range(len(header))]
    columns, (size, character, space) = ["r" if number else "l" for number in numeric], _SIZES[0]
    if sum(character * max(length, len(label)) + space for length, label in zip(lengths, header)) <= _PAGE:
        return _pages(list(map(escaped, header)), rows, columns, {})
    stacks = [
        wrap(label.replace("_", " "), max(length, _NARROWEST), break_long_words=False) or [""]
        for label, length in zip(header, lengths)
    ]
    labels = [
        rf"\shortstack[{side}]{{" + r"\\".join(rf"\strut {escaped(line)}" for line in stack) + "}"
        for side, stack in zip(columns, stacks)
    ]
    lengths = [max(length, *map(len, stack)) for length, stack in zip(lengths, stacks)]
    long = {i: length for i, length in enumerate(lengths) if length > _LONG and not numeric[i]}
    needed = sum(lengths) - sum(long.values()) + _NARROWEST * len(long)
    fitting = (own for own in _SIZES[1:] if own[1] * (needed + 2 * len(long)) + own[2] * len(header) <= _PAGE)
    size, character, space = next(fitting, _SIZES[-1])
    spare = max((_PAGE - space * len(header)) / character - needed, 0)
    widths = {i: min(int(_NARROWEST + spare * length / sum(long.values())), length) for i, length in long.items()}
    columns = [f"p{{{widths[i] * character:.0f}pt}}" if i in widths else side for i, side in enumerate(columns)]
    body = _pages(labels, rows, columns, widths).rstrip()
    return f"{{{size}\\setlength{{\\tabcolsep}}{{{space / 2:g}pt}}%\n{body}}}\n"


def _pages(labels: list[str], rows: Sequence[Sequence[str]], columns: list[str], widths: dict[int, int]) -> str:
    """`widths` are those of the columns that wrap, in characters."""
    top = [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\toprule", " & ".join(labels) + r" \\", r"\midrule"]
    pages, used = [list[str]()], 0
    for row in rows:
        height = max((len(wrap(row[i], width)) for i, width in widths.items()), default=1) or 1
        if used and used + height > _LINES:
            pages, used = [*pages, []], 0
        cells = [_paragraph(cell, widths[i]) if i in widths else escaped(cell) for i, cell in enumerate(row)]
        pages[-1].append(" & ".join(cells) + r" \\")
        used += height
    return "\\par\\medskip\\noindent\n".join(
        "\n".join([*top, *page, r"\bottomrule", "\\end{tabular}\n"]) for page in pages
    )


def _paragraph(text: str, width: int) -> str:
    """A word that is wider than the column, even between its hyphens, may break after any letter."""
    words = (
        r"\allowbreak{}".join(map(escaped, word)) if max(map(len, word.split("-"))) > width + 1 else escaped(word)
        for word in text.split()
    )
    return r"\rightskip=0pt plus 1fil\relax " + " ".join(words)

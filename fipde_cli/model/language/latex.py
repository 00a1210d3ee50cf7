"""Any text as LaTeX that pdflatex sets with amsmath and amssymb alone, and formulas that break at the margin."""

import re
import unicodedata
from collections.abc import Sequence

_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = f"{_CAPITALS.lower()} alpha beta epsilon zeta eta iota kappa mu nu rho tau chi"
GREEK_LETTERS = {
    word: unicodedata.lookup(f"GREEK {'SMALL' if word.islower() else 'CAPITAL'} LETTER {word.replace('ambda', 'amda')}")
    for word in f"{_GREEK} {_CAPITALS}".split()
}
GREEK_WORDS = {letter: word for word, letter in GREEK_LETTERS.items()}
_MATHEMATICS = {letter: f"\\{word}" for letter, word in GREEK_WORDS.items()} | {
    "±": r"\pm", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "×": r"\times", "·": r"\cdot", "∞": r"\infty",
    "→": r"\to", "−": "-", "ς": r"\varsigma", "ℓ": r"\ell", "∂": r"\partial", "∈": r"\in", "°": r"{}^\circ",
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo")),
}  # fmt: skip
_TEXT = {letter: "\\" + letter for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\t": " ", "–": "--",
    "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "€": "EUR", "£": r"\pounds{}", "ß": r"\ss{}", "ø": r"\o{}",
    "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}",
}  # fmt: skip
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc"))
_LINE, _GROUP = 42, 20  # symbols: what surely fits a line, and the longest bracket that is kept whole
_LINES_ON_A_PAGE = 12  # A display of more may have to break across pages.


def escaped(text: str) -> str:
    """Return the text for LaTeX's text mode. A letter that it has no font for is written as its code point."""
    return "".join(map(_letter, unicodedata.normalize("NFC", text)))


def _letter(letter: str) -> str:
    if letter in _TEXT or (letter.isascii() and letter.isprintable()):
        return _TEXT.get(letter, letter)
    if letter in _MATHEMATICS:
        return f"${_MATHEMATICS[letter]}$"
    base, *marks = list(unicodedata.normalize("NFKD", letter))
    if base == letter:
        return f"U+{ord(letter):04X}"
    text = _letter(base)
    for mark in marks:
        accented = mark in _ACCENTS and base.isascii()
        text = (
            rf"\{_ACCENTS[mark]}{{{text}}}"
            if accented
            else text + ("" if unicodedata.combining(mark) else _letter(mark))
        )
    return text


def symbol(name: str, upright: bool = False) -> str:
    """Return a name for mathematics mode. One of several letters is upright."""
    if name in GREEK_LETTERS or name in _MATHEMATICS:
        return _MATHEMATICS[GREEK_LETTERS.get(name, name)] + " "
    if not name.isascii():
        return rf"\text{{{escaped(name)}}}"
    return name if len(name) == 1 and not upright and name != "_" else rf"\mathrm{{{name}}}".replace("_", r"\_")


def operator(name: str) -> str:
    return rf"\operatorname{{{escaped(name) if name.isascii() else symbol(name)}}}"


def display(lines: Sequence[str]) -> str:
    """Return the lines as one centred display. A long line is a paragraph, which LaTeX breaks at its operators."""
    if max(map(_length, lines)) > _LINES_ON_A_PAGE * _LINE:  # Within a display, one line cannot break across pages.
        paragraphs = (rf"$\displaystyle {_open(line)}$\par\medskip" for line in lines)
        return "\n".join([r"\begin{center}\lineskip=3pt", *paragraphs, r"\end{center}"])
    rows = [
        line
        if _length(line) <= _LINE
        else rf"\parbox{{0.98\linewidth}}{{\centering\lineskip=3pt\relpenalty=9999$\displaystyle {_open(line)}$}}"
        for line in lines
    ]
    end = r" \displaybreak[0]\\" if sum(1 + _length(line) // _LINE for line in lines) > _LINES_ON_A_PAGE else r" \\"
    return "\n".join([r"\begin{gather*}", f"{end}\n".join(rows), r"\end{gather*}"])


def _length(formula: str) -> int:
    bare = re.sub(
        r"\\(left|right|mathrm|mathbb|operatorname|text|frac|begin\{\w+\}|end\{\w+\})|\\[,;]|[{}^_ ]", "", formula
    )
    return len(re.sub(r"\\[a-zA-Z]+", "x", bare)) + len(re.findall(r"[-+=]", bare))


def _open(formula: str) -> str:
    """Rewrite what LaTeX cannot break within: long brackets, fractions, roots, groups and sentences."""
    parts, at = [], 0
    while at < len(formula):
        if formula.startswith(r"\left", at):
            end = _closing(formula, at, r"\\left(?![a-z])", r"\\right(?![a-z]).")
            inner, fences = formula[at + 6 : end - 7], (formula[at + 5], formula[end - 1])
            part = rf"\bigl{fences[0]}{_open(inner)}\bigr{fences[1]}"
        elif formula.startswith((r"\frac{", r"\sqrt{", r"\text{"), at):
            end = _closing(formula, at + 5, *_BRACES)
            inner = formula[at + 6 : end - 1]
            if formula.startswith(r"\frac", at):
                middle, end = end, _closing(formula, end, *_BRACES)
                part = rf"\bigl({_open(inner)}\bigr)\big/\allowbreak\bigl({_open(formula[middle + 1 : end - 1])}\bigr)"
            elif formula.startswith(r"\sqrt", at):
                part = rf"\operatorname{{sqrt}}\bigl({_open(inner)}\bigr)"
            else:
                part = r"\ \allowbreak".join(rf"\text{{{word}}}" for word in inner.split())
        elif formula[at] == "{" and not re.search(
            r"([_^]|\\(mathrm|operatorname|mathbb|mathcal|begin|end))$", formula[:at][-14:]
        ):
            end = _closing(formula, at, *_BRACES)
            part = _open(formula[at + 1 : end - 1]) + "{}"
        elif formula.startswith(r"\begin{pmatrix}", at):
            end = _closing(formula, at, r"\\begin\{pmatrix\}", r"\\end\{pmatrix\}")
            part = _listed(formula[at + 15 : end - 13]) or formula[at:end]
        else:
            end = _closing(formula, at, *_BRACES) if formula[at] == "{" else at + (2 if formula[at] == "\\" else 1)
            part = formula[at:end]
            parts.append(part + (r"\allowbreak " if part == "," else ""))
            at = end
            continue
        kept = formula[at:end]
        parts.append(kept if _length(kept) <= _GROUP else rf"\allowbreak {part}")
        at = end
    text = "".join(parts)
    # A long product may also break after a bracket, though less readily than a sum does.
    return (
        re.sub(r"(\\right\)(?:\\,| ))(?=\\(?:left|operatorname|mathrm|frac))", r"\1\\penalty900 ", text)
        if _length(formula) > _LINE
        else text
    )


_BRACES = r"(?<!\\)\{", r"(?<!\\)\}"


def _listed(matrix: str) -> str | None:
    """Return a matrix that is too wide as a list of its rows, and otherwise None."""
    rows = matrix.split(r" \\ ")
    if max(map(_length, rows)) + 2 * rows[0].count(" & ") <= _LINE or r"\begin" in matrix:
        return None
    return r"\bigl[" + r";\allowbreak\ ".join(_open(row.replace(" & ", ", ")) for row in rows) + r"\bigr]"


def _closing(text: str, start: int, opening: str, closing: str) -> int:
    """Return the end of the bracket that opens at `start`."""
    depth = 0
    for found in re.compile(f"({opening})|{closing}").finditer(text, start):
        depth += 1 if found[1] else -1
        if not depth:
            return found.end()
    return len(text)

"""Three ways to write mathematics, behind one set of names: plain text, LaTeX and MathML."""

import re
from collections.abc import Sequence
from html import escape

from fipde_cli.model.language import latex
from fipde_cli.model.language.latex import GREEK_LETTERS


def _split(name: str) -> tuple[str, str]:
    """`gamma1` and `q0_min` have subscripts."""
    found = re.fullmatch(r"([^\W\d_]+)_?(\d\w*)?|([^\W_]+)_(\w+)", name)
    return (found[1] or found[3], (found[2] or found[4] or "").replace("_", ",")) if found else (name, "")


class Text:
    def name(self, name: str) -> str:
        return name

    def number(self, value: float) -> str:
        return f"{value:.12g}"

    def word(self, text: str) -> str:
        return f" {text} "

    def sign(self, sign: str) -> str:
        return {"*": "*", ",": ", ", "neg": "-", "": " ", "'": "'", ":": ":"}.get(sign, f" {sign} ")

    def row(self, *parts: str) -> str:
        return "".join(parts)

    def fenced(self, inner: str, fences: str = "()") -> str:
        return fences[0] + inner + fences[1]

    def call(self, name: str, inner: str) -> str:
        return f"{name}({inner})"

    def fraction(self, top: str, bottom: str) -> str:
        return f"{top}/{bottom}"

    def power(self, base: str, exponent: str) -> str:
        return f"{base}^{exponent}"

    def index(self, base: str, place: str) -> str:
        return f"{base}[{place}]"

    def below(self, base: str, letter: str) -> str:
        return f"{base}_{letter}" if type(self) is Text else self.index(base, self.name(letter))

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        listed = [", ".join(row) if len(row) == 1 else f"[{', '.join(row)}]" for row in rows]
        return f"[{', '.join(listed)}]"

    def expected(self, inner: str, other: bool = False) -> str:
        return f"E'[{inner}]" if other else f"E[{inner}]"

    def integral(self, upper: str, inner: str) -> str:
        return f"integral from 0 to {upper} of {inner} dt"


class Latex(Text):
    def name(self, name: str) -> str:
        main, below = _split(name)
        shown = latex.symbol(main)
        return rf"{{{shown}}}_{{{latex.symbol(below, upright=True)}}}" if below else shown

    def number(self, value: float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", super().number(value)).replace("inf", r"\infty")

    def word(self, text: str) -> str:
        return rf"\;\text{{{latex.escaped(text)}}}\;"

    def sign(self, sign: str) -> str:
        own = {
            "*": r"\,",
            "": r"\,",
            "@": r"\,",
            "==": " = ",
            "!=": r" \ne ",
            "|": r" \mid ",
            "<=": r" \le ",
            ">=": r" \ge ",
            "~": r" \sim ",
            "in": r" \in ",
            ".": r" \cdot ",
        }
        return own.get(sign) or super().sign(sign)

    def fenced(self, inner: str, fences: str = "()") -> str:
        return rf"\left{fences[0]}{inner}\right{fences[1]}"

    def call(self, name: str, inner: str) -> str:
        operator = latex.operator(name)
        return rf"\sqrt{{{inner}}}" if name == "sqrt" else operator + self.fenced(inner)

    def fraction(self, top: str, bottom: str) -> str:
        return rf"\frac{{{top}}}{{{bottom}}}"

    def power(self, base: str, exponent: str) -> str:
        return f"{{{base}}}^{{{exponent}}}"

    def index(self, base: str, place: str) -> str:
        return f"{{{base}}}_{{{place}}}"

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return r"\begin{pmatrix}" + r" \\ ".join(" & ".join(row) for row in rows) + r"\end{pmatrix}"

    def expected(self, inner: str, other: bool = False) -> str:
        return r"\mathbb{E}" + ("'" if other else "") + self.fenced(inner, "[]")

    def integral(self, upper: str, inner: str) -> str:
        return rf"\int_0^{{{upper}}} {inner}\,dt"


class MathMl(Text):
    """Browsers set it themselves, so a page needs no script or font from elsewhere."""

    def name(self, name: str) -> str:
        main, below = _split(name)
        shown = f"<mi>{escape(GREEK_LETTERS.get(main, main))}</mi>"
        return self.index(shown, f"<mtext>{escape(below)}</mtext>") if below else shown

    def number(self, value: float) -> str:
        return f"<mn>{super().number(value).replace('inf', '∞').replace('-', '−')}</mn>"

    def word(self, text: str) -> str:
        return f"<mtext>&nbsp;{escape(text)}&nbsp;</mtext>"

    def sign(self, sign: str) -> str:
        if sign in ("*", "", "@"):
            return '<mspace width="0.17em"></mspace>'
        own = {
            "-": "−",
            "neg": "−",
            "==": "=",
            "!=": "≠",
            "<=": "≤",
            ">=": "≥",
            "~": "∼",
            "in": "∈",
            "'": "′",
            ".": "⋅",
        }
        return f"<mo>{escape(own.get(sign, sign))}</mo>"

    def row(self, *parts: str) -> str:
        return f"<mrow>{''.join(parts)}</mrow>"

    def fenced(self, inner: str, fences: str = "()") -> str:
        tall = str(any(tag in inner for tag in ("<mfrac>", "<mtable>", "∫"))).lower()
        left, right = (f'<mo stretchy="{tall}">{fence}</mo>' for fence in fences)
        return self.row(left, inner, right)

    def call(self, name: str, inner: str) -> str:
        return (
            f"<msqrt>{inner}</msqrt>"
            if name == "sqrt"
            else self.row(f"<mtext>{escape(name)}</mtext>", self.fenced(inner))
        )

    def fraction(self, top: str, bottom: str) -> str:
        return f"<mfrac>{self.row(top)}{self.row(bottom)}</mfrac>"

    def power(self, base: str, exponent: str) -> str:
        return f"<msup>{self.row(base)}{self.row(exponent)}</msup>"

    def index(self, base: str, place: str) -> str:
        return f"<msub>{self.row(base)}{self.row(place)}</msub>"

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        lines = ("<mtr>" + "".join(f"<mtd>{cell}</mtd>" for cell in row) + "</mtr>" for row in rows)
        return self.fenced(f"<mtable>{''.join(lines)}</mtable>")

    def expected(self, inner: str, other: bool = False) -> str:
        return self.row('<mi mathvariant="normal">E</mi>', self.sign("'") if other else "", self.fenced(inner, "[]"))

    def integral(self, upper: str, inner: str) -> str:
        return self.row(
            f"<msubsup><mo>∫</mo><mn>0</mn>{self.row(upper)}</msubsup>", inner, self.sign(""), "<mi>d</mi><mi>t</mi>"
        )

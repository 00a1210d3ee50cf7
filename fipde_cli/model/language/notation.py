"""Three ways to write mathematics, behind one set of names: plain text, LaTeX and MathML."""

import re
import unicodedata
from collections.abc import Sequence
from html import escape

_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = f"{_CAPITALS.lower()} alpha beta epsilon zeta eta iota kappa mu nu rho tau chi"
_LETTERS = {
    word: unicodedata.lookup(f"GREEK {'SMALL' if word.islower() else 'CAPITAL'} LETTER {word.replace('ambda', 'amda')}")
    for word in f"{_GREEK} {_CAPITALS}".split()
}
GREEK_WORDS = {letter: word for word, letter in _LETTERS.items()}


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
        main = GREEK_WORDS.get(main, main)
        shown = (
            f"\\{main} " if main in _LETTERS else main if len(main) == 1 else rf"\mathrm{{{main}}}".replace("_", r"\_")
        )
        return rf"{{{shown}}}_{{\mathrm{{{below}}}}}" if below else shown

    def number(self, value: float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", super().number(value)).replace("inf", r"\infty")

    def word(self, text: str) -> str:
        return r"\;\text{" + re.sub(r"[^\w .,:()'/-]", " ", text).replace("_", r"\_") + r"}\;"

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
        operator = rf"\operatorname{{{name}}}".replace("_", r"\_")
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
        shown = f"<mi>{escape(_LETTERS.get(main, main))}</mi>"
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

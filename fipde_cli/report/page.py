"""A report: figure files, LaTeX tables, and one self-contained HTML page that shows them all."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from fipde_cli.files import replacing, write_text
from fipde_cli.report import style
from fipde_cli.report.tables import Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 } h2 { margin-top: 2rem; font-size: 1.2rem }
table { border-collapse: collapse; display: block; overflow-x: auto; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 1.2rem 0.2rem 0; text-align: left; border-bottom: 1px solid #ddd }
.number { text-align: right } img { max-width: 100% } figure { margin: 1.5rem 0 } figcaption { color: #555 }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: 0.5rem 1rem }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto } details { margin: 1rem 0 }
"""


class Page:
    def __init__(self, folder: Path, title: str, formats: Sequence[str] = ()) -> None:
        self.folder, self.title, self.formats = folder, title, formats
        self.sections: list[str] = []

    def heading(self, text: str) -> None:
        self.sections.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self.sections.append(f"<p>{escape(text)}</p>")

    def warnings(self, texts: Iterable[str]) -> None:
        self.sections += [f'<p class="warning">{escape(str(text))}</p>' for text in texts]

    def table(self, table: Table, latex: str | None = None, folded: str | None = None) -> None:
        if latex:
            write_text(self.folder / f"{latex}.tex", table.latex())
        self.sections.append(_folded(folded, table.html()) if folded else table.html())

    def mathematics(self, lines: Iterable[str]) -> None:
        self.sections.append(typeset(lines))

    def listing(self, label: str, text: str) -> None:
        self.sections.append(_folded(label, f"<pre>{escape(text)}</pre>"))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        images = {extension: style.render(figure, extension) for extension in ("png", *self.formats)}
        for extension, image in images.items():
            with replacing(self.folder / f"{name}.{extension}") as stream:
                stream.write(image)
        self.image(images["png"], "png", caption)

    def image(self, content: bytes, kind: str, caption: str) -> None:
        self.sections.append(embedded(content, kind, caption))

    def write(self) -> None:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self.title)}</title><style>{_STYLE}</style>"
        )
        body = "\n".join([f"<h1>{escape(self.title)}</h1>", *self.sections])
        write_text(
            self.folder / "report.html",
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n',
        )


def typeset(lines: Iterable[str]) -> str:
    """Of MathML."""
    style = "overflow-x: auto; overflow-y: hidden; padding: 0.25rem 0"
    return "\n".join(f'<div style="{style}"><math displaystyle="true">{line}</math></div>' for line in lines)


def embedded(content: bytes, kind: str, caption: str) -> str:
    source, text = f"data:image/{kind};base64,{base64.b64encode(content).decode()}", escape(caption)
    return f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'


def _folded(label: str, content: str) -> str:
    return f"<details><summary>{escape(label)}</summary>{content}</details>"

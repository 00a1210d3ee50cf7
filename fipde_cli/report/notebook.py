"""A run as a notebook shows it."""

from html import escape

from matplotlib.figure import Figure

from fipde_cli.model.language.notation import MathMl
from fipde_cli.model.language.statement import Statement
from fipde_cli.report import style
from fipde_cli.report.page import embedded, typeset
from fipde_cli.report.reports import run_figures
from fipde_cli.report.tables import explained
from fipde_cli.store.run import Run


class Figures(list[Figure]):
    def __init__(self, run: Run) -> None:
        with style.styled():
            for name, figure, _ in run_figures(run):
                figure.set_label(name)
                self.append(figure)

    def _repr_html_(self) -> str:
        with style.styled():
            return "\n".join(embedded(style.render(figure, "png"), "png", str(figure.get_label())) for figure in self)


def overview(run: Run) -> str:
    parts = [typeset(Statement(run.source, MathMl()).lines()), explained(run.summary).html()]
    parts += [f"<p><b>Warning:</b> {escape(text)}</p>" for text in run.summary["warnings"]]
    with style.styled():
        for _, figure, caption in run_figures(run):
            return "\n".join([*parts, embedded(style.render(figure, "png"), "png", caption)])
    return "\n".join(parts)

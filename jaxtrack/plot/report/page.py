"""The pieces of a web page. Each takes plain text and gives `Html`, which alone is not escaped."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from importlib.resources import files
from string import Template

from jaxtrack.plot.style import Figure

_LONGEST_CELL = 300  # characters


class Html(str):
    """Markup that is safe to put in the page as it is."""


def element(tag: str, *content: object, style: str = "") -> Html:
    """`style` is a class of the template."""
    attribute = f' class="{style}"' if style else ""
    return Html(f"<{tag}{attribute}>{''.join(map(_markup, content))}</{tag}>")


def section(title: str, *content: object) -> Html:
    """Plain text among the content becomes a paragraph."""
    parts = (part if isinstance(part, Html) else element("p", part) for part in content if part)
    return element("section", element("h2", title), *parts)


def table(
    head: Sequence[str], rows: Iterable[Sequence[str]], *, numbers: Sequence[int] = ()
) -> Html:
    """The columns in `numbers` are aligned on the right."""

    def row(tag: str, cells: Sequence[str]) -> Html:
        styles = ["number" if index in numbers else "" for index in range(len(cells))]
        pairs = zip(map(_shortened, cells), styles, strict=True)
        return element("tr", *(element(tag, cell, style=style) for cell, style in pairs))

    lines = [row("th", head)] if head else []
    return element("div", element("table", *lines, *(row("td", r) for r in rows)), style="table")


def image(figure: Figure, description: str) -> Html:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=140, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    return Html(f'<img alt="{_markup(description)}" src="data:image/png;base64,{data}">')


def page(title: str, *body: Html) -> str:
    template = Template((files("jaxtrack.plot.report") / "page.html").read_text(encoding="utf-8"))
    return template.substitute(title=_markup(title), body="\n".join(body))


def _shortened(cell: str) -> str:
    if isinstance(cell, Html) or len(cell) <= _LONGEST_CELL:
        return cell
    return f"{cell[: _LONGEST_CELL // 2]} ... {cell[-_LONGEST_CELL // 2 :]}"


def _markup(content: object) -> str:
    if isinstance(content, Html):
        return content
    shown = (c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(content))
    return html.escape("".join(shown))

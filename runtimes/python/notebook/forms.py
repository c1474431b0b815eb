"""Asks a value for each form in which it can be displayed, by Jupyter's `_repr_*_` protocol."""

from __future__ import annotations

import io
import json
import sys
from binascii import a2b_base64

from session import MAX_VALUE_CHARACTERS, cut

from .outputs import OUTPUTS, TEXT, json_safe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .outputs import Bundle

METHODS = {
    "text/html": "_repr_html_",
    "text/markdown": "_repr_markdown_",
    "text/latex": "_repr_latex_",
    "application/json": "_repr_json_",
    "application/javascript": "_repr_javascript_",
    "application/pdf": "_repr_pdf_",
    "image/png": "_repr_png_",
    "image/jpeg": "_repr_jpeg_",
    "image/svg+xml": "_repr_svg_",
}
BINARY = ("image/png", "image/jpeg", "image/gif", "image/webp", "application/pdf")
TABLE = "application/vnd.cordon.table+json"
MAX_TABLE_ROWS = 1000
MAX_TABLE_CELLS = 100_000
# The characters and items in cells that hold strings, lists and the like.
MAX_TABLE_LENGTH = 1_000_000


def is_a(value: object, module: str, name: str) -> bool:
    """Without importing the module."""
    wanted = getattr(sys.modules.get(module), name, None)
    return isinstance(wanted, type) and issubclass(type(value), wanted)


def is_figure(value: object) -> bool:
    return is_a(value, "matplotlib.figure", "Figure")


def is_plotly(value: object) -> bool:
    return is_a(value, "plotly.basedatatypes", "BaseFigure")


def text_of(value: object) -> str:
    return cut(repr(value), MAX_VALUE_CHARACTERS)


def method_of(value: object, name: str) -> Any:
    """Looks at the class first, since a mock or a proxy claims to have every attribute."""
    return getattr(value, name, None) if hasattr(type(value), name) else None


def attempt(value: object, what: str, make: Callable[[], Any]) -> Any:
    """A form that fails costs only itself."""
    try:
        return make()
    except NotImplementedError:
        return None
    except Exception as error:
        cause = f"{type(error).__name__}: {cut(str(error), 500)}"
        OUTPUTS.note(f"The {what} of a {type(value).__name__} was left out: {cause}")
        return None


def bundle_of(value: Any, text: str) -> Bundle:
    if is_figure(value):
        png = io.BytesIO()
        value.savefig(png, format="png", bbox_inches="tight")
        return {TEXT: text, "image/png": png.getvalue()}
    if is_plotly(value):
        return {TEXT: text, **(attempt(value, "chart", lambda: _plotly_forms(value)) or {})}
    offered = attempt(
        value, "_repr_mimebundle_", lambda: _call(value, "_repr_mimebundle_", include=None, exclude=None)
    )
    bundle = {TEXT: text, **(checked(value, offered) if isinstance(offered, dict) else {})}
    for mime in METHODS:
        if mime not in bundle and (form := form_of(value, mime)) is not None:
            bundle[mime] = form
    if is_a(value, "pandas", "DataFrame") and (table := attempt(value, TABLE, lambda: _table(value))):
        bundle[TABLE] = table
    return bundle


def form_of(value: object, mime: str) -> Any:
    return attempt(value, METHODS[mime], lambda: _checked_form(mime, _call(value, METHODS[mime])))


def checked(value: object, offered: dict[Any, Any]) -> Bundle:
    """The forms of a ready-made bundle that fit their media types."""
    bundle = {}
    for mime, form in offered.items():
        form = attempt(value, str(mime), lambda: _checked_form(str(mime), form))  # noqa: B023
        if form is not None:
            bundle[str(mime)] = form
    return bundle


def _call(value: object, name: str, **options: None) -> Any:
    method = method_of(value, name)
    form = method(**options) if callable(method) else None
    # The second of a pair is metadata.
    return form[0] if isinstance(form, tuple) and len(form) == 2 else form


def _checked_form(mime: str, form: Any) -> Any:
    """Bytes for a binary type, data for a JSON type, and otherwise text."""
    if form is None:
        return None
    if mime.endswith(("/json", "+json")):
        return json_safe(json.loads(form) if isinstance(form, str) and mime == "application/json" else form)
    if isinstance(form, str):
        return a2b_base64(form) if mime in BINARY else form
    if isinstance(form, bytes):
        return form.decode() if mime.startswith("text/") or mime.endswith("+xml") else form
    raise TypeError(f"{mime} needs a string or bytes, not {type(form).__name__}")


def _plotly_forms(figure: Any) -> Bundle:
    return {
        "application/vnd.plotly.v1+json": json_safe(json.loads(figure.to_json())),
        "text/html": figure.to_html(include_plotlyjs="cdn", full_html=False),
    }


def _table(frame: Any) -> dict[str, list[Any]] | None:
    if len(frame) > MAX_TABLE_ROWS or max(len(frame), 1) * len(frame.columns) > MAX_TABLE_CELLS:
        return None
    pandas = sys.modules["pandas"]
    table: dict[str, list[Any]] = {}
    length = 0
    for label, column in frame.items():
        name, repeats = str(label), 0
        while name in table:
            repeats += 1
            name = f"{label}.{repeats}"
        cells = column.tolist()
        length += sum(len(cell) for cell in cells if hasattr(cell, "__len__"))
        if length > MAX_TABLE_LENGTH:
            return None
        table[name] = [None if cell is pandas.NA or cell is pandas.NaT else json_safe(cell) for cell in cells]
    return table

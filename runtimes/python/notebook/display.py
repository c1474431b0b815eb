"""`display`, and what a run displays as it ends: its value and its open figures."""

from __future__ import annotations

import os
import sys

from session import PLAIN_TYPES, PYPLOT

from .forms import attempt, bundle_of, checked, form_of, is_figure, is_plotly, method_of, text_of
from .outputs import OUTPUTS, TEXT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection
    from typing import Any

    from .outputs import Output


class DisplayHandle:
    def __init__(self, display_id: object = None) -> None:
        self.display_id = display_id or os.urandom(16).hex()

    def __repr__(self) -> str:
        return f"<DisplayHandle display_id={self.display_id}>"

    def display(self, value: object, **options: Any) -> None:
        display(value, display_id=self.display_id, **options)

    def update(self, value: object, **options: Any) -> None:
        update_display(value, display_id=self.display_id, **options)


def display(
    *values: Any,
    include: Collection[str] | None = None,
    exclude: Collection[str] | None = None,
    raw: bool = False,
    clear: bool = False,
    display_id: object = None,
    update: bool = False,
    **_: object,
) -> DisplayHandle | None:
    """Adds each value to the run's outputs, in every form that it offers."""
    handle = DisplayHandle(None if display_id is True else display_id) if display_id else None
    if clear:
        OUTPUTS.clear(wait=True)
    for value in values:
        if not raw and _displays_itself(value):
            continue
        bundle = checked(value, value) if raw else bundle_of(value, text_of(value))
        bundle = {
            mime: form
            for mime, form in bundle.items()
            if (not include or mime in include) and mime not in (exclude or ())
        }
        output = None
        if handle and update:
            OUTPUTS.update(bundle, handle.display_id)
        elif bundle:
            output = OUTPUTS.add(bundle, handle and handle.display_id)
        if is_figure(value) and "image/png" in bundle:
            OUTPUTS.figures[id(value)] = bundle["image/png"], output, True
    return handle


def update_display(value: object, *, display_id: object, **options: Any) -> None:
    display(value, display_id=display_id, update=True, **options)


def publish_display_data(data: dict[str, Any], *_: object, **options: Any) -> None:
    display_id = (options.get("transient") or {}).get("display_id")
    display(data, raw=True, display_id=display_id, update=options.get("update", False))


def clear_output(wait: bool = False) -> None:
    """Drops what this run has displayed so far. What it has printed stays."""
    OUTPUTS.clear(wait)


def show_figures() -> bool:
    """Displays matplotlib's open figures and closes them. Says whether there were any."""
    pyplot = sys.modules.get(PYPLOT)
    if pyplot is None or not (numbers := pyplot.get_fignums()):
        return False
    figures = [pyplot.figure(number) for number in numbers]
    pyplot.close("all")
    for figure in figures:
        bundle = bundle_of(figure, text_of(figure))
        png, _, was_displayed = OUTPUTS.figures.get(id(figure), (None, None, False))
        if not was_displayed or png != bundle["image/png"]:
            OUTPUTS.figures[id(figure)] = bundle["image/png"], OUTPUTS.add(bundle), False
    return True


def finish_run(value: object, is_hidden: bool) -> str | None:
    """Gives the run's `value`."""
    if value is None:
        show_figures()
        return None
    text = text_of(value)
    OUTPUTS.value = _show_value(value, text, is_hidden)
    # Drawing moves a figure's parts, and `value` describes them as drawn.
    return text_of(value) if show_figures() else text


def _show_value(value: object, text: str, is_hidden: bool) -> Output | None:
    if is_figure(value):
        return _show_figure_value(value, text, is_hidden)
    if type(value) in PLAIN_TYPES:
        return None if is_hidden else OUTPUTS.add({TEXT: text}, is_value=True)
    if is_hidden:
        OUTPUTS.add_image(form_of(value, "image/png"))
        return None
    outputs, images = len(OUTPUTS.items), len(OUTPUTS.images)
    if not _displays_itself(value):
        return OUTPUTS.add(bundle_of(value, text), is_value=True)
    if len(OUTPUTS.images) == images:
        OUTPUTS.add_image(form_of(value, "image/png"))
    return OUTPUTS.items[outputs] if len(OUTPUTS.items) > outputs else None


def _show_figure_value(figure: Any, text: str, is_hidden: bool) -> Output | None:
    pyplot = sys.modules.get(PYPLOT)
    is_open = pyplot is not None and pyplot.fignum_exists(getattr(figure, "number", None))
    if pyplot:
        pyplot.close(figure)
    bundle = bundle_of(figure, text)
    png, output, was_displayed = OUTPUTS.figures.get(id(figure), (None, None, False))
    is_repeat = png == bundle["image/png"]
    if is_repeat or (is_hidden and not is_open):
        # `images` has a last expression's picture even if `plt.show()` has just added the same.
        if not (is_repeat and was_displayed):
            OUTPUTS.add_image(bundle["image/png"])
    else:
        output = OUTPUTS.add(bundle, is_value=True)
    return None if is_hidden else output


def _displays_itself(value: object) -> bool:
    """Calls `_ipython_display_`, if the value has one. plotly's needs a real kernel."""
    if is_plotly(value) or not hasattr(type(value), "_ipython_display_"):
        return False

    def call() -> bool:
        method_of(value, "_ipython_display_")()
        return True

    return bool(attempt(value, "_ipython_display_", call))

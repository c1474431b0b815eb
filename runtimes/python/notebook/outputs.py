"""Collects what the present run displays, within the size of a reply."""

from __future__ import annotations

from binascii import b2a_base64

from session import to_json, write_stderr

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    # One value in each of its forms, by media type.
    Bundle = dict[str, Any]

MAX_OUTPUTS = 1000
MAX_OUTPUT_BYTES = 16 << 20
MAX_IMAGE_BYTES = 16 << 20
# What an image takes in a reply besides its content.
IMAGE_OVERHEAD_BYTES = 48
# The daemon takes 32 MiB.
MAX_REPLY_BYTES = 31 << 20
# The daemon's JSON parser refuses 128 levels.
MAX_JSON_DEPTH = 100
TEXT = "text/plain"
LEFT_OUT = "[left out: too large]"
TOO_LARGE = (
    f"Some output was left out: a run displays at most {MAX_OUTPUT_BYTES >> 20} MiB, and less beside large "
    "images. Save large results to files."
)


def base64(content: bytes) -> str:
    return b2a_base64(content, newline=False).decode()


def json_safe(value: Any, depth: int = 0) -> Any:
    """A copy that every JSON parser takes. NaN and the infinities become null, and unknown types text."""
    if depth > MAX_JSON_DEPTH:
        raise ValueError(f"it is nested more than {MAX_JSON_DEPTH} deep")
    if value is None or isinstance(value, (str, bool)):
        return value
    if isinstance(value, int):
        return value if -(1 << 63) <= value < 1 << 64 else str(value)
    if isinstance(value, float):
        return value if abs(value) < float("inf") else None
    if isinstance(value, dict):
        return {str(key): json_safe(item, depth + 1) for key, item in value.items()}
    if isinstance(value, (list, tuple, set, frozenset)):
        return [json_safe(item, depth + 1) for item in value]
    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    if hasattr(value, "tolist"):
        return json_safe(value.tolist(), depth + 1)
    return str(value)


def _size(value: object) -> int:
    return len(to_json(value).encode(errors="replace"))


class Output:
    def __init__(self, display_id: object) -> None:
        self.display_id = display_id
        self.bundle: Bundle = {}
        self.size = 0
        # Its entry in the run's images.
        self.image: Image | None = None


class Image:
    def __init__(self, png: bytes) -> None:
        self.png = png
        self.size = len(png) + IMAGE_OVERHEAD_BYTES


class Outputs:
    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self.items: list[Output] = []
        self.images: list[Image] = []
        # The last expression's.
        self.value: Output | None = None
        # By a matplotlib figure's `id`: how it last looked, its output, and whether `display` showed it.
        self.figures: dict[int, tuple[bytes, Output | None, bool]] = {}
        # Under `%%capture`, this takes the bundles instead.
        self.captured: list[Bundle] | None = None
        self._clears_on_next = False
        self._bytes = self._image_bytes = 0
        self._notes: list[str] = []

    def note(self, text: str) -> None:
        """Tells the user, once in a run."""
        if text not in self._notes and len(self._notes) < 20:
            self._notes.append(text)
            write_stderr(f"{text}\n")

    def add(self, bundle: Bundle, display_id: object = None, is_value: bool = False) -> Output | None:
        if self.captured is not None:
            self.captured.append(bundle)
            return None
        if self._clears_on_next:
            self.clear()
        if len(self.items) >= MAX_OUTPUTS and not is_value:
            self.note(f"Some output was left out: a run displays at most {MAX_OUTPUTS} values.")
            self.add_image(bundle.get("image/png"))
            return None
        output = Output(display_id)
        self.items.append(output)
        self._fill(output, bundle)
        return output

    def update(self, bundle: Bundle, display_id: object) -> None:
        """Replaces what has this id in the present run. If nothing has, the value is displayed anew."""
        matches = [output for output in self.items if output.display_id == display_id]
        for output in matches:
            self._empty(output)
            self._fill(output, bundle)
        if not matches:
            self.add(bundle, display_id)

    def clear(self, wait: bool = False) -> None:
        self._clears_on_next = wait
        if not wait:
            for output in self.items:
                self._empty(output)
            self.items.clear()
            self.figures.clear()

    def add_image(self, png: object) -> Image | None:
        if not isinstance(png, bytes):
            return None
        image = Image(png)
        if self._image_bytes + image.size > MAX_IMAGE_BYTES:
            self.note(f"An image was left out: a run returns at most {MAX_IMAGE_BYTES >> 20} MiB of them.")
            return None
        self._image_bytes += image.size
        self.images.append(image)
        return image

    def move_to(self, reply: dict[str, Any]) -> None:
        if self.images:
            reply["images"] = [
                {"mime": "image/png", "content_base64": base64(image.png)} for image in self.images
            ]
        if self.items:
            self._shrink_to(MAX_REPLY_BYTES - _size(reply))
            reply["outputs"] = [output.bundle for output in self.items]
        if self.value in self.items:
            reply["value_output"] = self.items.index(self.value)
        self._reset()

    def _fill(self, output: Output, bundle: Bundle) -> None:
        output.image = self.add_image(bundle.get("image/png"))
        for mime in sorted(bundle, key=lambda mime: mime != TEXT):
            form = base64(bundle[mime]) if isinstance(bundle[mime], bytes) else bundle[mime]
            size = _size({mime: form})
            if self._bytes + size > MAX_OUTPUT_BYTES:
                self.note(TOO_LARGE)
                continue
            output.bundle[mime] = form
            output.size += size
            self._bytes += size
        if not output.bundle:
            output.bundle[TEXT] = LEFT_OUT

    def _empty(self, output: Output) -> None:
        if output.image:
            self.images.remove(output.image)
            self._image_bytes -= output.image.size
        self._bytes -= output.size
        output.bundle, output.size, output.image = {}, 0, None

    def _shrink_to(self, room: int) -> None:
        """Reduces the largest outputs to a short text, since `value`, `images` and `error` come first."""
        for output in sorted(self.items, key=lambda output: -output.size):
            if self._bytes <= room:
                break
            self.note(TOO_LARGE)
            self._bytes -= output.size
            text = output.bundle.get(TEXT, LEFT_OUT)
            output.bundle = {TEXT: text if _size(text) <= 200 else LEFT_OUT}


OUTPUTS = Outputs()

"""Makes matplotlib draw a character that the chosen font lacks with an installed font that has it.

matplotlib falls back only along `font.family`, which styles, seaborn's themes and the code itself all
replace. So the fonts are added where that list becomes a list of files.
"""

from _frozen_importlib_external import (  # type: ignore[attr-defined]
    FileFinder,
    SourceFileLoader,
    _get_supported_file_loaders,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FONT_MANAGER = "matplotlib.font_manager"
# A font that has these characters is taken to cover the writing system.
# `cordon doctor` reports on the major ones.
MAJOR_SCRIPTS = {
    "Chinese": "销售",
    "Japanese": "あア働",
    "Korean": "한",
    "Arabic": "ع",
    "Devanagari": "क",
    "Thai": "ก",
}
OTHER_SCRIPTS = [
    "體",
    "ے",
    "ক",
    "ਕ",
    "ક",
    "କ",
    "க",
    "క",
    "ಕ",
    "ക",
    "ක",
    "ཀ",
    "က",
    "ក",
    "ሀ",
    "ހ",
    "ᠠ",
    "ܐ",
    "🚀",
]


def finder_for(folder: str) -> "Any":
    """Finds the modules in matplotlib's folder, and adapts its font manager as that is imported."""
    return _Finder(folder, *_get_supported_file_loaders())


class _Finder(FileFinder):
    def find_spec(self, name: str, target: "Any" = None) -> "Any":
        spec = super().find_spec(name, target)
        if name == FONT_MANAGER and spec and spec.origin and type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.origin)
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: "Any") -> None:
        super().exec_module(module)
        # matplotlib falls back from one font to another since version 3.6.
        if hasattr(getattr(module, "FontManager", None), "_find_fonts_by_props"):
            _add_fallbacks(module)


def _add_fallbacks(font_manager: "Any") -> None:
    find_chosen = font_manager.FontManager._find_fonts_by_props
    fallbacks = _choose_fonts(font_manager)

    def find_with_fallbacks(
        self: "Any", prop: "Any", fontext: str = "ttf", *args: "Any", **options: "Any"
    ) -> "Any":
        chosen = find_chosen(self, prop, fontext, *args, **options)
        if fontext != "ttf":
            return chosen
        return [*chosen, *(path for path in fallbacks if path not in chosen)]

    if fallbacks:
        font_manager.FontManager._find_fonts_by_props = find_with_fallbacks


def _choose_fonts(font_manager: "Any") -> "list[str]":
    """The best installed font for each writing system that has one."""
    import matplotlib

    faces: dict[str, str] = {}
    for face in sorted(font_manager.fontManager.ttflist, key=_rank):
        # matplotlib's own fonts include one that has a placeholder for every character.
        if not face.fname.startswith(matplotlib.get_data_path()):
            faces.setdefault(face.name, face.fname)
    wanted = [*MAJOR_SCRIPTS.values(), *OTHER_SCRIPTS]
    chosen = []
    for path in faces.values():
        covered = _covered_by(path, wanted)
        if covered:
            chosen.append(path)
            wanted = [sample for sample in wanted if sample not in covered]
    return chosen


def _rank(face: "Any") -> "tuple[object, ...]":
    """Upright faces of normal weight come first, then sans-serif families, like the default font."""
    weight = face.weight if isinstance(face.weight, int) else 400
    is_last_resort = "Unifont" in face.name
    is_sans = "Sans" in face.name and "Mono" not in face.name
    return is_last_resort, face.style != "normal", abs(weight - 400), not is_sans, face.name, face.fname


def _covered_by(path: str, samples: "list[str]") -> "list[str]":
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return []
    if not font.scalable:
        return []
    return [sample for sample in samples if all(font.get_char_index(ord(letter)) for letter in sample)]


def print_coverage() -> None:
    """For `cordon doctor`: which major writing systems a chart's text can show."""
    import json

    from matplotlib import font_manager

    found = []
    for path in font_manager.fontManager._find_fonts_by_props(font_manager.FontProperties()):
        if "LastResort" not in path:
            found += _covered_by(path, list(MAJOR_SCRIPTS.values()))
    covered = [name for name, sample in MAJOR_SCRIPTS.items() if sample in found]
    missing = [name for name in MAJOR_SCRIPTS if name not in covered]
    print(json.dumps({"covered": covered, "missing": missing}))

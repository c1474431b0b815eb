"""Checks the shape of the Rust source.

- Top-level modules import only those listed after them in src/lib.rs.
- No files of a crate import each other in a circle.
- Services name no axum type, and no protocol imports another.
- Every dependency of every crate is used.
"""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import tomllib

REPO = Path(__file__).resolve().parents[1]

# A path from the root of its crate, such as ("http", "route", "Route").
RustPath = tuple[str, ...]

COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\b[bc]?r(\#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.[^'\n]*|[^'\\])'""", re.DOTALL
)
# These two rely on rustfmt, which ends a top-level item with a brace in the first column.
TEST_MODULE = re.compile(r"^#\[cfg\(test\)\]\n(?:pub\S* )?mod \w+ \{.*?^\}", re.DOTALL | re.MULTILINE)
INHERENT_IMPL = re.compile(r"^impl(?:<[^{\n]*?>)? (\w+)(?:<[^{\n]*>)? \{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
USE = re.compile(r"(\bpub(?:\([^)]*\))? )?\buse ([\w{][^;]*);")
QUALIFIED_NAME = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


@dataclass
class Module:
    file: Path
    # Without comments, literals, inline tests and `use` declarations.
    code: str
    # What each name that a `use` declares stands for, as it was written.
    names: dict[str, RustPath]
    # The paths of `use`, and not those of `pub use`, which only passes a name on.
    imports: list[RustPath]
    globs: list[RustPath]


def without_comments_and_literals(text: str) -> str:
    return COMMENT_OR_LITERAL.sub("", text)


def expand_use(tree: str) -> Iterator[tuple[str, RustPath]]:
    """Gives the name and the path of each leaf in a tree such as `a::{self, b as c}`."""
    prefixes: list[RustPath] = [()]
    for text, delimiter in re.findall(r"([^{},]*)([{},])", tree + ","):
        written, _, alias = text.strip().partition(" as ")
        parts = tuple(part for part in written.split("::") if part)
        if delimiter == "{":
            prefixes.append(prefixes[-1] + parts)
            continue
        if parts:
            path = prefixes[-1] if parts == ("self",) else prefixes[-1] + parts
            yield alias or path[-1], path
        if delimiter == "}":
            prefixes.pop()


def read_module(file: Path) -> Module:
    text = TEST_MODULE.sub("", without_comments_and_literals(file.read_text()))
    module = Module(file, code=USE.sub("", text), names={}, imports=[], globs=[])
    for visibility, tree in USE.findall(text):
        for name, path in expand_use(tree):
            if name == "*":
                module.globs.append(path[:-1])
            else:
                module.names[name] = path
            if not visibility:
                module.imports.append(path)
    return module


class Crate:
    def __init__(self, source: Path) -> None:
        self.modules: dict[RustPath, Module] = {}
        for file in sorted(source.rglob("*.rs")):
            parts = file.relative_to(source).with_suffix("").parts
            if parts[-1] == "mod" or parts == ("lib",):
                parts = parts[:-1]
            self.modules[parts] = read_module(file)

    def resolve(self, start: RustPath, path: RustPath) -> RustPath | None:
        """The module that defines `path`, as seen from `start`. None if it is in another crate."""
        first = path[0]
        is_local = first in self.modules[start].names or (*start, first) in self.modules
        if first not in ("crate", "self", "super") and not is_local:
            return None
        current = start
        for index, name in enumerate(path):
            module = self.modules[current]
            if name == "crate":
                current = ()
            elif name == "super":
                current = current[:-1]
            elif (*current, name) in self.modules:
                current = (*current, name)
            elif name in module.names:
                target = module.names[name]
                # As in `use anyhow::anyhow`, where the name is also that of another crate.
                if target[0] == name:
                    return None
                return self.resolve(current, target + path[index + 1 :])
            elif name != "self":
                return self.glob_that_defines(current, name) or current
        return current

    def glob_that_defines(self, start: RustPath, name: str) -> RustPath | None:
        definition = re.compile(rf"\b(?:struct|enum|trait|type|fn|const|static) {re.escape(name)}\b")
        for glob in self.modules[start].globs:
            target = self.resolve(start, glob)
            if target is not None and definition.search(self.modules[target].code):
                return target
        return None

    def paths_used(self, name: RustPath) -> list[RustPath]:
        module = self.modules[name]
        paths = module.imports + [tuple(found.split("::")) for found in QUALIFIED_NAME.findall(module.code)]
        # A name that the module re-exports counts only if its own code uses it too.
        return paths + [
            (alias,) for alias in module.names if re.search(rf"(?<![\w:.]){alias}\b(?!;)", module.code)
        ]

    def dependencies(self) -> dict[RustPath, set[RustPath]]:
        graph: dict[RustPath, set[RustPath]] = {}
        for name in self.modules:
            targets = [self.resolve(name, path) for path in self.paths_used(name)]
            graph[name] = {target for target in targets if target is not None and target != name}
        for caller, definer in self.calls_between_impl_blocks():
            graph[caller].add(definer)
        return graph

    def calls_between_impl_blocks(self) -> Iterator[tuple[RustPath, RustPath]]:
        """A method that calls one of its type's in another file depends on that file, with no import."""
        blocks: dict[tuple[RustPath, str], list[tuple[RustPath, str]]] = {}
        for name, module in self.modules.items():
            for type_name, body in INHERENT_IMPL.findall(module.code):
                home = self.resolve(name, ("self", type_name))
                if home is not None:
                    blocks.setdefault((home, type_name), []).append((name, body))
        for of_one_type in blocks.values():
            definers = {
                method: name for name, body in of_one_type for method in re.findall(r"\bfn (\w+)", body)
            }
            for caller, body in of_one_type:
                for method in re.findall(r"(?:\bself(?:\s*\.clone\(\))?\s*\.|\bSelf::)(\w+)\(", body):
                    if definers.get(method, caller) != caller:
                        yield caller, definers[method]


def shortest_circle(graph: dict[RustPath, set[RustPath]], start: RustPath) -> list[RustPath]:
    """The modules from `start` round to `start` again, or nothing if there is no way back."""
    trails = [[start]]
    seen = {start}
    while trails:
        trail = trails.pop(0)
        for target in sorted(graph[trail[-1]]):
            if target == start:
                return [*trail, start]
            if target not in seen:
                seen.add(target)
                trails.append([*trail, target])
    return []


def circles(repo: Path) -> Iterator[str]:
    for source in [repo / "src", *sorted(repo.glob("crates/*/src"))]:
        crate = Crate(source)
        graph = crate.dependencies()
        reported: set[RustPath] = set()
        for start in graph:
            circle = shortest_circle(graph, start)
            if circle and start not in reported:
                reported.update(circle)
                files = " -> ".join(str(crate.modules[name].file.relative_to(repo)) for name in circle)
                yield f"{files}: these import each other; move what they share to a file of its own"


def upward_imports(repo: Path) -> Iterator[str]:
    order = re.findall(r"(?m)^(?:pub )?mod (\w+);", (repo / "src/lib.rs").read_text())
    for file in sorted(repo.glob("src/**/*.rs")):
        own = file.relative_to(repo / "src").parts[0].removesuffix(".rs")
        if own not in order:
            continue
        text = without_comments_and_literals(file.read_text())
        if "crate::{" in text:
            yield f"{file.relative_to(repo)}: write one `use crate::` for each module"
        for name in sorted(set(re.findall(r"\bcrate::(\w+)", text)) & set(order[: order.index(own)])):
            yield f"{file.relative_to(repo)}: {own} imports {name}, which is above it"


def axum_in_services(repo: Path) -> Iterator[str]:
    for file in sorted(repo.glob("src/services/**/*.rs")):
        if re.search(r"\baxum\b", without_comments_and_literals(file.read_text())):
            yield f"{file.relative_to(repo)}: a service names axum; convert to plain types in src/api"


def imports_between_protocols(repo: Path) -> Iterator[str]:
    crate = Crate(repo / "src")
    for name, targets in crate.dependencies().items():
        for target in sorted(targets):
            both_are_protocols = all(len(path) > 1 and path[0] == "api" for path in (name, target))
            if both_are_protocols and name[1] != target[1]:
                file = crate.modules[name].file.relative_to(repo)
                yield f"{file}: imports the protocol {target[1]}; move what they share to src/services"


def unused_dependencies(repo: Path) -> Iterator[str]:
    for manifest_file in [repo / "Cargo.toml", *sorted(repo.glob("crates/*/Cargo.toml"))]:
        manifest = tomllib.loads(manifest_file.read_text())
        patterns = ["src/**/*.rs", "tests/**/*.rs", "examples/**/*.rs", "benches/**/*.rs", "build.rs"]
        files = [file for pattern in patterns for file in manifest_file.parent.glob(pattern)]
        text = "\n".join(without_comments_and_literals(file.read_text()) for file in files)
        for table in ("dependencies", "dev-dependencies", "build-dependencies"):
            for name in manifest.get(table, {}):
                crate = name.replace("-", "_")
                if not re.search(rf"(?<![\w:]){crate}::|\buse {crate}\b", text):
                    yield f"{manifest_file.relative_to(repo)}: {name} is not used"


def findings(repo: Path) -> list[str]:
    checks = [upward_imports, circles, axum_in_services, imports_between_protocols, unused_dependencies]
    return [finding for check in checks for finding in check(repo)]


if __name__ == "__main__":
    sys.exit("\n".join(findings(REPO)) or 0)

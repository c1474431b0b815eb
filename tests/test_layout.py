"""The layout check finds what is planted in a small source tree, and nothing else."""

import pytest

from check_layout import findings

CLEAN = {
    "Cargo.toml": "[dependencies]\n",
    "src/lib.rs": "mod api;\nmod services;\n",
    "src/api/mod.rs": "pub mod one;\npub mod two;\n",
    "src/api/one.rs": "use crate::services::Jobs;\n",
    "src/api/two.rs": "pub fn routes() {}\n",
    "src/services/mod.rs": "mod jobs;\nmod queue;\npub use jobs::Jobs;\npub use queue::Queue;\n",
    "src/services/jobs.rs": "use super::Queue;\npub struct Jobs(Queue);\n",
    "src/services/queue.rs": "pub struct Queue;\nimpl Queue {\n    fn run(&self) { self.wait() }\n}\n",
}
CIRCLE = "src/services/jobs.rs -> src/services/queue.rs -> src/services/jobs.rs"


def check(root, additions):
    """What each finding is about, once `additions` are appended to the clean tree's files."""
    for name in CLEAN | additions:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(CLEAN.get(name, "") + additions.get(name, ""))
    return [finding.split(": ")[0] for finding in findings(root)]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "// use super::Jobs; axum\n",
        'const TEXT: &str = "super::Jobs";\n',
        "#[cfg(test)]\nmod tests {\n    use crate::services::Jobs;\n}\n",
    ],
)
def test_re_exports_comments_strings_and_tests_make_no_circle(tmp_path, text):
    assert check(tmp_path, {"src/services/queue.rs": text}) == []


@pytest.mark.parametrize(
    "text",
    [
        "use super::jobs::Jobs;\n",
        "use crate::services::Jobs;\n",
        "use super::{\n    jobs::{self as other},\n};\n",
        "fn first(_: &super::Jobs) {}\n",
    ],
)
def test_a_circle_is_found_however_the_import_is_written(tmp_path, text):
    assert check(tmp_path, {"src/services/queue.rs": text}) == [CIRCLE]


def test_calling_a_method_that_another_file_defines_is_an_import(tmp_path):
    assert check(tmp_path, {"src/services/jobs.rs": "impl Queue {\n    fn other(&self) {}\n}\n"}) == []
    assert check(tmp_path, {"src/services/jobs.rs": "impl Queue {\n    fn wait(&self) {}\n}\n"}) == [CIRCLE]


def test_other_crates_are_checked_too(tmp_path):
    crate = {
        "crates/wire/Cargo.toml": '[dependencies]\nserde = "1"\n',
        "crates/wire/src/lib.rs": "mod child;\npub struct Root(child::Child);\n",
        "crates/wire/src/child.rs": "use crate::Root;\npub struct Child;\n",
    }
    circle = "crates/wire/src/child.rs -> crates/wire/src/lib.rs -> crates/wire/src/child.rs"
    assert check(tmp_path, crate) == [circle, "crates/wire/Cargo.toml"]


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("src/services/queue.rs", "use axum::body::Bytes;\n"),
        ("src/services/queue.rs", "use crate::api::two::routes;\n"),
        ("src/api/one.rs", "use super::two::routes;\n"),
    ],
)
def test_an_import_across_a_boundary_is_found(tmp_path, file, text):
    assert check(tmp_path, {file: text}) == [file]

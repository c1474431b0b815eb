//! SandboxFusion's names for languages. Most are names or aliases of cordon's too.

use crate::runtime::Runtimes;

const NAMES: &str = "python pytest python_gpu python2 nodejs typescript jest react bash cpp gtest go go_test java junit rust csharp php sql \
    cuda lua R perl D_ut ruby scala julia kotlin_script verilog lean swift racket";
const PYTEST_FILE: &str = "test_cordon_main.py";
const PYTEST_MAIN: &str = "import pytest\nraise SystemExit(pytest.main())\n";
/// A script's class is named after its file, and Kotlin's runtime file runs the class `MainKt`.
const KOTLIN_SCRIPT_FILE: &str = "MainKt.kts";

/// A request's code, in one of cordon's languages.
#[derive(Default)]
pub struct Program {
    pub language: String,
    pub code: String,
    pub save_as: Option<&'static str>,
    pub args: Option<Vec<String>>,
    pub compiler_args: Vec<String>,
    /// The path and content of the tests, where `code` only starts them.
    pub test_file: Option<(&'static str, String)>,
}

/// A request for a known language that this host lacks is a `SandboxError`. One for an unknown language is invalid.
pub fn is_known(language: &str) -> bool {
    NAMES.split_whitespace().any(|known| known == language)
}

pub fn translate(runtimes: &Runtimes, language: String, code: String) -> Program {
    let has_runtime_file = runtimes.name_of(&language).is_some();
    match language.as_str() {
        "pytest" => Program {
            language: "python".into(),
            code: PYTEST_MAIN.into(),
            args: Some(["-p", "no:cacheprovider", PYTEST_FILE].map(String::from).into()),
            test_file: Some((PYTEST_FILE, code)),
            ..Program::default()
        },
        "go_test" if !has_runtime_file => {
            Program { language: "go".into(), code, save_as: Some("main_test.go"), ..Program::default() }
        }
        "kotlin_script" if !has_runtime_file => Program {
            language: "kotlin".into(),
            code,
            save_as: Some(KOTLIN_SCRIPT_FILE),
            compiler_args: vec!["-Xallow-any-scripts-in-source-roots".into()],
            ..Program::default()
        },
        _ => Program { language, code, ..Program::default() },
    }
}

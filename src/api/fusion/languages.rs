//! SandboxFusion's names for languages. Most are names or aliases of cordon's too.

use crate::runtime::Runtimes;

const NAMES: &str = "python pytest python_gpu python2 nodejs typescript jest react bash cpp gtest go go_test java junit rust csharp php sql \
    cuda lua R perl D_ut ruby scala julia kotlin_script verilog lean swift racket";
const PYTEST_FILE: &str = "test_cordon_main.py";
const PYTEST_MAIN: &str = "import pytest\nraise SystemExit(pytest.main())\n";
const KOTLIN_SCRIPT_FILE: &str = "CordonScript.kts";

/// A request's code, in one of cordon's languages.
#[derive(Default)]
pub struct Program {
    pub language: String,
    pub code: String,
    pub save_as: Option<&'static str>,
    pub args: Option<Vec<String>>,
    pub compiler_args: Vec<String>,
    /// The path and content of the request's code, where `code` only starts it.
    pub started_file: Option<(&'static str, String)>,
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
            started_file: Some((PYTEST_FILE, code)),
            ..Program::default()
        },
        "go_test" if !has_runtime_file => {
            Program { language: "go".into(), code, save_as: Some("main_test.go"), ..Program::default() }
        }
        "kotlin_script" if !has_runtime_file => kotlin_script(code),
        _ => Program { language, code, ..Program::default() },
    }
}

/// A script compiles to a class whose constructor runs its statements, so a `main` is added that makes one.
fn kotlin_script(script: String) -> Program {
    let declared = script.lines().find_map(|line| line.strip_prefix("package "));
    let mut class = "CordonScript".to_owned();
    if let Some(rest) = declared {
        let is_in_name = |letter: &char| letter.is_alphanumeric() || ['.', '_'].contains(letter);
        let package: String = rest.trim_start().chars().take_while(is_in_name).collect();
        class = format!("{package}.{class}");
    }
    let code = format!(
        r#"fun main(args: Array<String>) {{
            try {{ Class.forName("{class}").constructors[0].newInstance(args) }}
            catch (thrown: java.lang.reflect.InvocationTargetException) {{ throw thrown.targetException }}
        }}"#
    );
    let compiler_args = ["-Xallow-any-scripts-in-source-roots", "-Xuse-fir-lt=false", KOTLIN_SCRIPT_FILE];
    Program {
        language: "kotlin".into(),
        code,
        compiler_args: compiler_args.map(String::from).into(),
        started_file: Some((KOTLIN_SCRIPT_FILE, script)),
        ..Program::default()
    }
}

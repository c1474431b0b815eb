//! Says in plain words what is wrong with a request's query.

use crate::job::Problem;
use crate::services::json::shortened;

/// `error` is the parser's own message, which begins with the parameter's name if it is known.
pub fn refusal(error: &str) -> Problem {
    let error = error.strip_prefix("Failed to deserialize query string: ").unwrap_or(error);
    let why = if let Some((_, rest)) = error.split_once("unknown field ") {
        match rest.rsplit_once(", expected ") {
            Some((name, known)) => format!("{name} is not a parameter of this route, which takes {known}"),
            None => "this route takes no parameters".to_owned(),
        }
    } else if let Some((_, name)) = error.split_once("duplicate field ") {
        format!("{name} is given twice; give it once")
    } else if let Some((_, name)) = error.split_once("missing field ") {
        format!("{name} is missing")
    } else {
        error
            .replace("invalid digit found in string", "give a whole number")
            .replace("cannot parse integer from empty string", "give a whole number")
            .replace("number too large to fit in target type", "give a smaller number")
            .replace("provided string was not `true` or `false`", "give `true` or `false`")
            .replace("unknown variant", "unknown value")
    };
    Problem::invalid("query", shortened(&why))
}

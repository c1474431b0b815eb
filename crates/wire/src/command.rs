//! How a command reaches the process that will execute it.

use std::collections::BTreeMap;
use std::ffi::CStr;

/// The number of arguments, the arguments, then `NAME=value` for each variable, each ended by a NUL.
pub fn encode(argv: &[String], env: &BTreeMap<String, String>) -> Vec<u8> {
    let mut text = format!("{}\0", argv.len());
    argv.iter().for_each(|word| text.extend([word, "\0"]));
    env.iter().for_each(|(name, value)| text.extend([name, "=", value, "\0"]));
    text.into_bytes()
}

/// The arguments, of which there is at least one, and the variables.
pub fn decode(text: &[u8]) -> Option<(Vec<&CStr>, Vec<&CStr>)> {
    let mut words = text.split_inclusive(|byte| *byte == 0).map(|word| CStr::from_bytes_with_nul(word).ok());
    let count: usize = words.next()??.to_str().ok()?.parse().ok()?;
    let argv: Vec<_> = words.by_ref().take(count).collect::<Option<_>>()?;
    if count == 0 || argv.len() != count {
        return None;
    }
    Some((argv, words.collect::<Option<_>>()?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn a_command_comes_back_word_for_word(argv in prop::collection::vec("[^\0]{0,5}", 1..5), value in "[^\0]{0,5}") {
            let text = encode(&argv, &[("A".to_owned(), value.clone())].into());
            let (words, env) = decode(&text).unwrap();
            prop_assert_eq!(words.iter().map(|word| word.to_str().unwrap()).collect::<Vec<_>>(), argv);
            prop_assert_eq!(env[0].to_str().unwrap(), format!("A={value}"));
        }
    }
}

//! How many arguments each system call takes, and how wide each is.

use std::collections::BTreeMap;
use std::sync::LazyLock;

/// How much of an argument's register the kernel uses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Width {
    Bits32,
    Bits64,
    /// It depends on another argument, as `ioctl`'s third does on the request.
    Varies,
}

static WIDTHS: LazyLock<BTreeMap<String, Vec<Width>>> = LazyLock::new(|| {
    let signatures: BTreeMap<String, Vec<String>> =
        toml::from_str(include_str!("signatures.toml")).expect("the built-in signatures are valid");
    let width = |letter| match letter {
        'i' => Width::Bits32,
        'l' => Width::Bits64,
        _ => Width::Varies,
    };
    let mut widths = BTreeMap::new();
    for (signature, calls) in signatures {
        for call in calls {
            widths.insert(call, signature.chars().map(width).collect());
        }
    }
    widths
});

/// The width of each of the call's arguments. `None` for a call that the kernel does not implement.
pub fn widths(call: &str) -> Option<&'static [Width]> {
    WIDTHS.get(call).map(Vec::as_slice)
}

#[cfg(test)]
mod tests {
    use crate::policy::PolicySet;

    #[test]
    fn every_call_that_default_allows_has_a_signature() {
        let default = PolicySet::load(None).unwrap().get("default").unwrap();
        for (call, rule) in &default.rules {
            assert!(!rule.ever_allows() || super::widths(call).is_some(), "{call}");
        }
    }
}

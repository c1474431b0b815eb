//! Random identifiers and keys.

/// A random identifier of `bytes` bytes, in hex.
pub fn random_hex(bytes: usize) -> String {
    let mut random = vec![0; bytes];
    getrandom::fill(&mut random).expect("getrandom cannot fail once the kernel has booted");
    hex::encode(random)
}

/// A new API key.
pub fn new_key() -> String {
    format!("cordon_{}", random_hex(32))
}

//! Sizes up JSON text without parsing it.

/// Estimates how many values a JSON text holds. A parsed value takes far more memory than its text, so
/// callers check this before they parse.
pub fn json_values(text: &[u8]) -> usize {
    let mut count = 1;
    let mut in_string = false;
    let mut escaped = false;
    for byte in text {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b',' | b'[' | b'{' if !in_string => count += 1,
            _ => {}
        }
    }
    count
}

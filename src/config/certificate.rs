//! Reads when an X.509 certificate expires, which rustls does not tell.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use yasna::tags::TAG_UTCTIME;

/// The first byte of the optional `version` field.
const VERSION_TAG: u8 = 0xA0;

/// The certificate's `notAfter` (RFC 5280, section 4.1). `None` if `der` is malformed.
pub fn expiry(der: &[u8]) -> Option<Timestamp> {
    let certificate = elements(der)?;
    let signed_part = elements(certificate.first()?)?;
    // The serial number, the signature's algorithm and the issuer come between the version and the validity.
    let has_version = signed_part.first()?.starts_with(&[VERSION_TAG]);
    let validity = elements(signed_part.get(if has_version { 4 } else { 3 })?)?;
    let not_after = yasna::parse_der(validity.get(1)?, |reader| reader.read_tagged_der()).ok()?;
    let digits = std::str::from_utf8(not_after.value()).ok()?;
    // A UTCTime has two digits for the years 1950 to 2049. A GeneralizedTime has all four.
    let century = match not_after.tag() {
        tag if tag != TAG_UTCTIME => "",
        _ if digits < "50" => "20",
        _ => "19",
    };
    let time = DateTime::strptime("%Y%m%d%H%M%SZ", format!("{century}{digits}")).ok()?;
    // The last day of 9999, which stands for "never", is past the last timestamp.
    Some(Offset::UTC.to_timestamp(time).unwrap_or(Timestamp::MAX))
}

/// The encoding of each element of an ASN.1 `SEQUENCE`.
fn elements(sequence: &[u8]) -> Option<Vec<Vec<u8>>> {
    yasna::parse_der(sequence, |reader| reader.collect_sequence_of(|element| element.read_der())).ok()
}

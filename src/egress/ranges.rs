//! The addresses that are not the public internet's.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Each range's first address, prefix length and description. The first match wins.
const IPV4: &[([u8; 4], u32, &str)] = &[
    ([169, 254, 169, 254], 32, "a cloud metadata"),
    // Azure's, which lies in public space.
    ([168, 63, 129, 16], 32, "a cloud metadata"),
    ([0, 0, 0, 0], 8, "an unspecified"),
    ([10, 0, 0, 0], 8, "a private"),
    ([100, 64, 0, 0], 10, "a carrier-grade NAT"),
    ([127, 0, 0, 0], 8, "a loopback"),
    ([169, 254, 0, 0], 16, "a link-local"),
    ([172, 16, 0, 0], 12, "a private"),
    ([192, 0, 0, 0], 24, "a reserved"),
    ([192, 0, 2, 0], 24, "a reserved"),
    ([192, 88, 99, 0], 24, "a reserved"),
    ([192, 168, 0, 0], 16, "a private"),
    ([198, 18, 0, 0], 15, "a reserved"),
    ([198, 51, 100, 0], 24, "a reserved"),
    ([203, 0, 113, 0], 24, "a reserved"),
    ([224, 0, 0, 0], 4, "a multicast"),
    ([240, 0, 0, 0], 4, "a reserved"),
];

/// The IPv4 address that packets for an IPv4-mapped or NAT64 address end at. Any other is unchanged.
pub fn unwrapped(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(v6) if v6.segments()[..6] == [0x64, 0xFF9B, 0, 0, 0, 0] => {
            Ipv4Addr::from_bits(v6.to_bits() as u32).into()
        }
        _ => address.to_canonical(),
    }
}

/// What kind of non-public address this is, such as "a loopback". `None` for a public address.
pub fn kind(address: IpAddr) -> Option<&'static str> {
    match unwrapped(address) {
        IpAddr::V4(v4) => IPV4
            .iter()
            .find(|(start, bits, _)| (v4.to_bits() ^ u32::from_be_bytes(*start)) >> (32 - bits) == 0)
            .map(|(.., kind)| *kind),
        IpAddr::V6(v6) => ipv6_kind(v6),
    }
}

fn ipv6_kind(address: Ipv6Addr) -> Option<&'static str> {
    match address.segments() {
        [0, 0, 0, 0, 0, 0, 0, 0] => Some("an unspecified"),
        [0, 0, 0, 0, 0, 0, 0, 1] => Some("a loopback"),
        [0xFC00..=0xFDFF | 0xFEC0..=0xFEFF, ..] => Some("a private"),
        [0xFE80..=0xFEBF, ..] => Some("a link-local"),
        [0xFF00..=0xFFFF, ..] => Some("a multicast"),
        // 6to4, Teredo and ISATAP, each of which leads to some IPv4 address.
        [0x2002, ..] | [0x2001, 0, ..] | [_, _, _, _, 0 | 0x200, 0x5EFE, ..] => Some("a tunnelling"),
        [0x2001, 0..=0x1FF | 0xDB8, ..] | [0x3FFF, 0..=0xFFF, ..] => Some("a reserved"),
        [0x2000..=0x3FFF, ..] => None,
        _ => Some("a reserved"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn each_range_ends_where_it_should() {
        let inside = "0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0 100.100.100.200 100.127.255.255 \
            127.255.255.255 168.63.129.16 169.254.170.2 172.16.0.0 172.31.255.255 192.0.0.192 192.168.255.255 \
            198.19.255.255 224.0.0.0 255.255.255.255 :: ::1 ::8.8.8.8 ::ffff:0:8.8.8.8 64:ff9b:1::1 100::1 \
            2001::1 2001:1ff::1 2001:db8::1 2002:808:808:: 2600::5efe:10.0.0.1 3fff::1 4000:: fc00:: \
            fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        let outside = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255 128.0.0.0 \
            168.63.129.17 169.255.0.0 172.15.255.255 172.32.0.0 192.169.0.0 198.20.0.0 223.255.255.255 \
            ::ffff:8.8.8.8 64:ff9b::8.8.8.8 2001:200::1 2003::1 2606:4700::1111";
        for (texts, public) in [(inside, false), (outside, true)] {
            for text in texts.split_whitespace() {
                assert_eq!(kind(text.parse().unwrap()).is_none(), public, "{text}");
            }
        }
    }

    proptest! {
        #![proptest_config(crate::job::seeded())]

        #[test]
        fn an_ipv4_address_is_judged_alike_inside_an_ipv6_one(v4: Ipv4Addr) {
            for prefix in ["::ffff:", "64:ff9b::"] {
                prop_assert_eq!(kind(format!("{prefix}{v4}").parse().unwrap()), kind(v4.into()));
            }
        }
    }
}

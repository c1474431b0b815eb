//! System call names and numbers, both ways, for each supported architecture.

use syscalls::{aarch64, x86_64};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    #[value(name = "x86_64", alias = "amd64")]
    X86_64,
    #[value(alias = "arm64")]
    Aarch64,
}

impl std::fmt::Display for Arch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
compile_error!("cordon's policies cover x86_64 and aarch64 only");

/// Numbers that the generic table gives only to 32-bit architectures.
const ONLY_32_BIT: std::ops::RangeInclusive<u32> = 403..=423;
/// Above every number in use.
pub const TABLE_END: u32 = 512;
/// Set in the numbers of x86_64's x32 entry.
pub const X32_BIT: u32 = 0x4000_0000;

impl Arch {
    pub const NATIVE: Self = if cfg!(target_arch = "aarch64") { Self::Aarch64 } else { Self::X86_64 };
    pub const ALL: [Self; 2] = [Self::X86_64, Self::Aarch64];

    /// The `AUDIT_ARCH_*` value that a filter sees.
    pub fn audit_value(self) -> u32 {
        match self {
            Self::X86_64 => 0xC000_003E,
            Self::Aarch64 => 0xC000_00B7,
        }
    }

    pub fn name_of(self, number: u32) -> Option<&'static str> {
        match self {
            Self::X86_64 => x86_64::Sysno::new(number as usize).map(|call| call.name()),
            Self::Aarch64 if ONLY_32_BIT.contains(&number) => None,
            Self::Aarch64 => aarch64::Sysno::new(number as usize).map(|call| match call.name() {
                "fstatat" => "newfstatat",
                name => name,
            }),
        }
    }

    pub fn calls(self) -> impl Iterator<Item = (u32, &'static str)> {
        (0..TABLE_END).filter_map(move |number| Some((number, self.name_of(number)?)))
    }

    /// Whether a call came through another entry than this architecture's own: 32-bit, or x32.
    pub fn is_foreign(self, audit_value: u32, number: u32) -> bool {
        audit_value != self.audit_value()
            || (self == Self::X86_64 && (X32_BIT..2 * X32_BIT).contains(&number))
    }
}

/// Every name that a policy may use. A name that one architecture lacks has no effect there.
pub fn known_names() -> &'static std::collections::BTreeSet<&'static str> {
    static NAMES: std::sync::OnceLock<std::collections::BTreeSet<&str>> = std::sync::OnceLock::new();
    NAMES.get_or_init(|| Arch::ALL.into_iter().flat_map(Arch::calls).map(|(_, name)| name).collect())
}

/// The call of this name, in any letter case.
pub fn find(name: &str) -> Result<&'static str, String> {
    let name = name.trim().to_lowercase();
    known_names().get(name.as_str()).copied().ok_or_else(|| {
        let hint = crate::document::did_you_mean(&name, known_names().iter().copied());
        format!("no system call is named {}{hint}", crate::job::quoted(&name))
    })
}

//! What can be wrong with a store that still answers.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    Full,
    /// Keys were evicted a moment ago.
    Evicting,
    /// The eviction policy would let keys be evicted.
    MayEvict,
    Cluster,
}

impl Condition {
    pub const ALL: [Self; 4] = [Self::Full, Self::Evicting, Self::MayEvict, Self::Cluster];

    /// Whether `/readyz` fails for it.
    pub fn is_fault(self) -> bool {
        self != Self::MayEvict
    }

    /// The cause and the remedy. It names no address, so anyone may be told.
    pub fn message(self) -> &'static str {
        match self {
            Self::Full => "Redis is full; raise its maxmemory, or shorten jobs.keep and idempotency.keep",
            Self::Evicting => {
                "Redis is evicting keys, so counts, replies and queued jobs are being lost; raise its \
                 maxmemory, and set maxmemory-policy to noeviction"
            }
            Self::MayEvict => {
                "Redis may evict keys when it fills, which would lose counts, replies and queued jobs; set \
                 maxmemory-policy to noeviction"
            }
            Self::Cluster => {
                "Redis is a cluster in which no single shard has every slot; use one server, Sentinel, or a \
                 cluster of one shard"
            }
        }
    }
}

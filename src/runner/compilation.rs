//! A compiled program that several runs share.

use super::pack::Ran;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use tokio::sync::OnceCell;

/// The first run to need it compiles, and only that run is charged for it.
#[derive(Default)]
pub struct Compilation {
    pub(super) done: OnceCell<Arc<Ran>>,
    pub(super) charged: AtomicBool,
}

//! The Lua scripts. Each starts with `prelude.lua`.

use redis::Script;
use std::sync::LazyLock;

macro_rules! script {
    ($file:literal) => {
        LazyLock::new(|| Script::new(concat!(include_str!("prelude.lua"), include_str!($file))))
    };
}

pub static CONNECTIONS: LazyLock<Script> = script!("connections.lua");
pub static MAIL: LazyLock<Script> = script!("mail.lua");
pub static USAGE: LazyLock<Script> = script!("usage.lua");
pub static RATES: LazyLock<Script> = script!("rates.lua");
pub static METERS: LazyLock<Script> = script!("meters.lua");
pub static QUEUES: LazyLock<Script> = script!("queues.lua");
pub static RECORDS: LazyLock<Script> = script!("records.lua");

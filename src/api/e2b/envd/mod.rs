//! E2B's envd: a sandbox's processes and files.

pub mod account;
mod connect;
mod entry;
mod files;
mod filesystem;
mod input;
mod multipart;
mod process;
mod running;
mod watch;
mod watchers;

use super::errors;
use crate::config::roles::CODE;
use crate::http::Needs::Permission;
use crate::http::{BYTES, Protocol, Route, RouterState, route};
use axum::Extension;
use axum::handler::Handler;
use axum::http::StatusCode;
use std::sync::Arc;
use watchers::Watchers;

const PLAIN: Protocol = Protocol { idempotency_fields: None, ..errors::PROTOCOL };

pub fn routes() -> Vec<Route> {
    let watchers = Extension(Arc::new(Watchers::default()));
    vec![
        route("GET /health", Permission(CODE), async || StatusCode::NO_CONTENT, "Whether it runs")
            .speaks(PLAIN),
        route("GET /files", Permission(CODE), files::download, "Read a file").speaks(PLAIN),
        route("POST /files", Permission(CODE), files::upload, "Write files").takes_bytes(BYTES).speaks(PLAIN),
        rpc("POST /process.Process/Start", process::start),
        rpc("POST /process.Process/Connect", process::connect),
        rpc("POST /process.Process/List", running::list),
        rpc("POST /process.Process/SendInput", input::send),
        rpc("POST /process.Process/StreamInput", input::stream).takes_bytes(connect::STREAM_TYPE),
        rpc("POST /process.Process/CloseStdin", input::close),
        rpc("POST /process.Process/SendSignal", process::signal),
        rpc("POST /process.Process/Update", process::update),
        rpc("POST /filesystem.Filesystem/Stat", filesystem::stat),
        rpc("POST /filesystem.Filesystem/MakeDir", filesystem::make_folder),
        rpc("POST /filesystem.Filesystem/Move", filesystem::rename),
        rpc("POST /filesystem.Filesystem/Remove", filesystem::remove),
        rpc("POST /filesystem.Filesystem/ListDir", filesystem::list),
        rpc("POST /filesystem.Filesystem/WatchDir", watch::stream),
        rpc("POST /filesystem.Filesystem/CreateWatcher", watchers::create.layer(watchers.clone())),
        rpc("POST /filesystem.Filesystem/GetWatcherEvents", watchers::poll.layer(watchers.clone())),
        rpc("POST /filesystem.Filesystem/RemoveWatcher", watchers::remove.layer(watchers)),
    ]
}

fn rpc<T: 'static>(line: &'static str, handler: impl Handler<T, RouterState>) -> Route {
    route(line, Permission(CODE), handler, "A Connect call").speaks(connect::PROTOCOL)
}

//! E2B's control plane: the life of sandboxes.

mod create;
mod found;
mod life;
mod list;
mod network;
mod refusals;
mod views;

use crate::config::roles::CODE;
use crate::http::Needs::Permission;
use crate::http::{Route, route};
use views::{Access, Detail, Metric};

#[rustfmt::skip]
pub fn routes() -> Vec<Route> {
    let code = Permission(CODE);
    let mut routes = vec![
        route("POST /v2/sandboxes", code, create::create, "E2B: create a sandbox")
            .aliases(&[create::OLDER_PATH]).operation("sessions").takes::<create::NewSandbox>().gives::<Access>(201),
        route("GET /v2/sandboxes", code, list::list, "E2B: list sandboxes")
            .query::<list::Filter>().gives::<Vec<Detail>>(200),
        route("GET /sandboxes/{id}", code, life::show, "E2B: a sandbox's state and settings").gives::<Detail>(200),
        route("DELETE /sandboxes/{id}", code, life::kill, "E2B: kill a sandbox").gives_nothing(204),
        route("POST /v2/sandboxes/{id}/connect", code, life::connect, "E2B: get a sandbox's tokens, and resume it")
            .aliases(&["/sandboxes/{id}/connect", "/sandboxes/{id}/resume"]).operation("sessions")
            .takes::<life::Connect>().gives::<Access>(200).gives::<Access>(201),
        route("POST /sandboxes/{id}/timeout", code, life::set_timeout, "E2B: move a sandbox's deadline")
            .operation("sessions").takes::<life::Timeout>().gives_nothing(204),
        route("POST /sandboxes/{id}/pause", code, life::pause, "E2B: end a sandbox's processes, and keep its files")
            .operation("sessions").takes::<life::Pause>().gives_nothing(204),
        route("PUT /sandboxes/{id}/paused-retention", code, life::set_retention, "E2B: how long it is kept if paused")
            .takes::<life::Retention>().gives_nothing(204),
        route("POST /sandboxes/{id}/fork", code, life::fork, "E2B: start sandboxes with a copy of its files")
            .operation("sessions").takes::<life::Fork>().gives::<Vec<life::Forked>>(201),
        route("GET /sandboxes/{id}/metrics", code, life::metrics, "E2B: samples of what a sandbox uses")
            .query::<life::Period>().gives::<Vec<Metric>>(200),
        route("PUT /sandboxes/{id}/network", code, life::set_network, "E2B: replace where a sandbox may connect")
            .takes::<network::NetworkRules>().gives_nothing(204),
    ];
    for route in &mut routes {
        route.protocol = refusals::PROTOCOL;
    }
    routes.push(refusals::absent_features());
    routes
}

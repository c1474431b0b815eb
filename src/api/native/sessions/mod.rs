//! `/v1/sessions`

mod contexts;
mod files;
mod found;
mod life;
mod list;
mod ports;
mod processes;
mod terminal;

pub use ports::preview::with_preview_hosts;

use crate::agent::protocol::{Entry, Listing, TerminalSize};
use crate::config::roles::{CODE, FILES};
use crate::http::Needs::{Nothing, Permission};
use crate::http::{BYTES, Protocol, Route, TAR, events, relay_route, route};
use crate::job::JobResult;
use crate::services::sessions::{
    ContextRequest, ContextView, ForkRequest, LinkRequest, ProcessRequest, ProcessView, SessionChange,
    SessionCode, SessionFilter, SessionPage, SessionRequest, SessionView,
};

#[rustfmt::skip]
pub fn routes() -> Vec<Route> {
    let code = Permission(CODE);
    let files = Permission(FILES);
    let mut routes = vec![
        route("GET /v1/sessions/{id}", code, life::show, "A session's state and settings").gives::<SessionView>(200),
        route("PATCH /v1/sessions/{id}", code, life::change, "Change a session's idle time, deadline, labels or network")
            .takes::<SessionChange>().gives::<SessionView>(200),
        route("DELETE /v1/sessions/{id}", code, life::close, "End a session").gives_nothing(204),
        route("GET /v1/sessions/{id}/metrics", code, life::metrics, "Samples of its use of CPU, memory and disk")
            .gives::<life::Metrics>(200),
        route("POST /v1/sessions/{id}/pause", code, life::pause, "End its processes, and keep its files")
            .operation("sessions").gives::<SessionView>(200),
        route("POST /v1/sessions/{id}/resume", code, life::resume, "Resume a paused session")
            .operation("sessions").gives::<SessionView>(200),
        route("POST /v1/sessions/{id}/fork", code, life::fork, "Start a session with a copy of its files")
            .operation("sessions").takes::<ForkRequest>().gives::<SessionView>(201),
        route("POST /v1/sessions/{id}/run", code, life::run, "Run code in a session")
            .operation("sessions").takes::<SessionCode>().gives::<JobResult>(200).streams(),

        route("GET /v1/sessions/{id}/contexts", code, contexts::list, "Its contexts").gives::<contexts::ContextList>(200),
        route("POST /v1/sessions/{id}/contexts", code, contexts::make, "Make a context")
            .operation("sessions").takes::<ContextRequest>().gives::<ContextView>(201),
        route("POST /v1/sessions/{id}/contexts/{name}/restart", code, contexts::restart, "Clear a context's variables")
            .operation("sessions").query::<contexts::ContextQuery>().gives::<ContextView>(200),
        route("DELETE /v1/sessions/{id}/contexts/{name}", code, contexts::delete, "Delete a context")
            .query::<contexts::ContextQuery>().gives_nothing(204),

        route("POST /v1/sessions/{id}/processes", code, processes::start, "Start a process")
            .operation("sessions").takes::<ProcessRequest>().gives::<ProcessView>(201),
        route("GET /v1/sessions/{id}/processes", code, processes::list, "Its processes")
            .gives::<processes::ProcessList>(200),
        route("GET /v1/sessions/{id}/processes/{pid}", code, processes::show, "A process's state and output")
            .query::<processes::Wait>().gives::<ProcessView>(200),
        route("GET /v1/sessions/{id}/processes/{pid}/events", code, processes::follow, "Follow a process")
            .gives_bytes(events::MEDIA_TYPE),
        route("POST /v1/sessions/{id}/processes/{pid}/stdin", code, processes::write, "Write to a process")
            .query::<processes::Closing>().takes_bytes(BYTES).gives_nothing(204),
        route("POST /v1/sessions/{id}/processes/{pid}/signal", code, processes::signal, "Signal a process")
            .operation("sessions").takes::<processes::SignalRequest>().gives_nothing(204),
        route("POST /v1/sessions/{id}/processes/{pid}/resize", code, processes::resize, "Resize its terminal")
            .operation("sessions").takes::<TerminalSize>().gives_nothing(204),
        route("GET /v1/sessions/{id}/processes/{pid}/terminal", code, terminal::attach, "Its terminal, as a WebSocket")
            .query::<terminal::Size>().gives_nothing(101),

        route("POST /v1/sessions/{id}/links", code, ports::links::make, "Make a link to a port, for browsers")
            .operation("sessions").takes::<LinkRequest>().gives::<ports::links::LinkView>(201),

        route("GET /v1/sessions/{id}/files/{*path}", files, files::download, "Read a file").gives_bytes(BYTES),
        route("PUT /v1/sessions/{id}/files/{*path}", files, files::upload, "Write a file")
            .takes_bytes(BYTES).gives_nothing(204),
        route("DELETE /v1/sessions/{id}/files/{*path}", files, files::remove_file, "Remove a file")
            .gives_nothing(204),
        route("GET /v1/sessions/{id}/files", files, files::list, "List a folder")
            .query::<files::ListQuery>().gives::<Listing>(200),
        route("DELETE /v1/sessions/{id}/files", files, files::remove, "Remove a file, a link or a folder")
            .query::<files::TreeQuery>().gives_nothing(204),
        route("GET /v1/sessions/{id}/stat", files, files::stat, "What is at a path")
            .query::<files::PathQuery>().gives::<Entry>(200),
        route("POST /v1/sessions/{id}/folders", files, files::make_folder, "Make a folder")
            .operation("sessions").takes::<files::NewFolder>().gives::<Entry>(201),
        route("POST /v1/sessions/{id}/move", files, files::rename, "Move a file or a folder")
            .operation("sessions").takes::<files::Move>().gives::<Entry>(200),
        route("GET /v1/sessions/{id}/watch", files, files::watch, "Follow the changes in a folder")
            .query::<files::TreeQuery>().gives_bytes(events::MEDIA_TYPE),
        route("GET /v1/sessions/{id}/archive", files, files::pack, "A folder as a tar stream")
            .query::<files::PathQuery>().gives_bytes(TAR),
        route("PUT /v1/sessions/{id}/archive", files, files::unpack, "Unpack a tar stream into a folder")
            .query::<files::PathQuery>().takes_bytes(TAR).gives_nothing(204),
    ];
    for route in &mut routes {
        route.protocol = Protocol { wrap: found::announcing_losses, ..route.protocol };
        if route.streams_body {
            // Such a body is never held whole, so a repeated request cannot be recognised.
            route.protocol.idempotency_fields = None;
            route.protocol.documents_idempotency_key = false;
        }
    }
    routes.push(
        relay_route("GET /v1/sessions/{id}/ports/{port}/{*path}", code, ports::serve::by_path,
            "Pass a request of any method, or a WebSocket, to a port. The reply is the server's own")
            .aliases(&["/v1/sessions/{id}/ports/{port}", "/v1/sessions/{id}/ports/{port}/"]).gives_bytes(BYTES),
    );
    routes.push(
        route("GET /v1/sessions", code, list::list, "The caller's sessions")
            .query::<SessionFilter>().gives::<SessionPage>(200),
    );
    for route in &mut routes {
        route.is_forwardable = true;
    }
    routes.extend([
        relay_route("GET /v1/links/{token}/{*path}", Nothing, ports::links::follow,
            "Pass a request of any method, or a WebSocket, to the port that a link opens")
            .aliases(&["/v1/links/{token}", "/v1/links/{token}/"]).gives_bytes(BYTES),
        route("POST /v1/sessions", code, life::open, "Start a session")
            .operation("sessions").takes::<SessionRequest>().gives::<SessionView>(201),
    ]);
    routes
}

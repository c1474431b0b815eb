//! Puts the shared middleware around each route.

use super::backpressure::{self, BodyLimits};
use super::body_budget::BodyBudget;
use super::route::{Needs, Route};
use super::state::RouterState;
use super::{auth, events, forward, idempotency, observe, openapi};
use crate::job::{Code, Problem, quoted};
use crate::services::Services;
use axum::Router;
use axum::extract::Request;
use axum::http::{Method, Uri};
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::MethodRouter;
use std::sync::{Arc, LazyLock};
use tower::util::MapRequestLayer;

/// One for all routers, since it bounds the gateway's memory.
static BODY_BUDGET: LazyLock<Arc<BodyBudget>> = LazyLock::new(Arc::default);

/// Serves `routes`, and `/openapi.json`, which describes them.
pub fn router(mut routes: Vec<Route>, services: &Arc<Services>) -> Router {
    routes.push(openapi::route_describing(&routes));
    let mut router = Router::new();
    for route in routes {
        let (path, aliases) = (route.path, route.aliases);
        let handler = with_middleware(route, services, &BODY_BUDGET);
        for alias in aliases {
            router = router.route(alias, handler.clone());
        }
        router = router.route(path, handler);
    }
    router
        .fallback(async |uri: Uri| {
            Problem::new(Code::NotFound, format!("no route is {}", quoted(uri.path())))
        })
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(Code::MethodNotAllowed, format!("this route takes no {}", quoted(method.as_str())))
        })
        .with_state(RouterState(services.clone()))
}

/// The last layer added runs first. So a request meets its protocol's middleware, then forwarding, server-sent
/// events, authentication, back-pressure, idempotency, and last its handler.
fn with_middleware(
    route: Route,
    services: &Services,
    body_budget: &Arc<BodyBudget>,
) -> MethodRouter<RouterState> {
    let Route { method, path, needs, protocol, mut handler, .. } = route;
    // axum keeps a handler of any method as a fallback, which `route_layer` would leave unwrapped.
    macro_rules! wrap_in {
        ($layer:expr) => {
            handler = if route.takes_any_method { handler.layer($layer) } else { handler.route_layer($layer) }
        };
    }
    let authenticator = auth::Authenticator {
        snapshot: services.snapshot.clone(),
        refusals: services.refusals.clone(),
        needs,
        key_headers: protocol.key_headers,
    };
    if needs != Needs::Nothing {
        if method == Method::POST
            && let Some(read_fields) = protocol.idempotency_fields
        {
            let replay = idempotency::Replay {
                idempotency: services.idempotency.clone(),
                snapshot: services.snapshot.clone(),
                shutdown: services.shutdown.clone(),
                read_fields,
                operation: route.operation,
                after_crash: route.after_crash,
            };
            wrap_in!(from_fn_with_state(Arc::new(replay), idempotency::run_once));
        }
        let limits = BodyLimits {
            budget: body_budget.clone(),
            unsent: services.unsent.clone(),
            streams_body: route.streams_body,
        };
        wrap_in!(from_fn_with_state(limits, backpressure::apply));
        wrap_in!(from_fn_with_state(authenticator.clone(), auth::require));
    }
    if route.streams {
        wrap_in!(from_fn(events::when_asked));
    }
    if route.is_forwardable {
        wrap_in!(from_fn_with_state((authenticator, services.sessions.clone()), forward::to_owner));
    }
    wrap_in!(MapRequestLayer::new(move |request: Request| observe::note_route(request, path)));
    (protocol.wrap)(handler)
}

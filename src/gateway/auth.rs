//! Who is calling. Failed logins and refusals are audited here, for every route.

mod admin_key;

use super::app::App;
use super::reply::Refused;
use super::server::Peer;
use super::{browsers, routes::Needs};
use crate::audit::Event;
use crate::config::{Config, KeyHash, Role, Tenant};
use crate::job::{Code, Problem};
use crate::layers::Caller;
use crate::supervisor::protocol::Settings;
use anyhow::Result;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::{Engine, engine::general_purpose::STANDARD};
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use subtle::ConstantTimeEq;

pub struct Access {
    /// By the first byte of their hash, which tells a caller nothing that it could not work out.
    keys: HashMap<u8, Vec<(KeyHash, Arc<Tenant>)>>,
    tenants: HashMap<String, Arc<Tenant>>,
}

impl Access {
    pub fn load(config: &Config, settings: &Settings, state_dir: &Path) -> Result<Self> {
        let mut access = Self { keys: HashMap::new(), tenants: HashMap::new() };
        let mut add = |tenant: Tenant, hashes: Vec<KeyHash>| {
            let tenant = Arc::new(tenant);
            hashes
                .into_iter()
                .for_each(|hash| access.keys.entry(hash.0[0]).or_default().push((hash, tenant.clone())));
            access.tenants.insert(tenant.name().to_owned(), tenant);
        };
        for tenant in &config.tenants {
            add(tenant.clone(), tenant.key_sha256.iter().map(|hash| *hash.get_ref()).collect());
        }
        let has_listeners = settings.gateway.as_ref().is_some_and(|own| own.stdio.is_none());
        match (config.tenants.is_empty(), has_listeners) {
            (true, true) => add(Tenant::sole(), vec![admin_key::load(settings, state_dir)?]),
            (true, false) => add(Tenant::sole(), Vec::new()),
            (false, true) => admin_key::retire(state_dir),
            (false, false) => {}
        }
        Ok(access)
    }

    pub fn named(&self, name: &str) -> Option<Arc<Tenant>> {
        self.tenants.get(name).cloned()
    }

    fn tenant(&self, key: &[u8]) -> Option<Arc<Tenant>> {
        let KeyHash(given) = KeyHash::of(key);
        self.keys
            .get(&given[0])?
            .iter()
            .find(|(known, _)| known.0.ct_eq(&given).into())
            .map(|(_, tenant)| tenant.clone())
    }
}

/// As a bearer token, as Dify sends it, or as the password of Basic authentication.
fn given_key(headers: &HeaderMap) -> Option<Vec<u8>> {
    let after = |scheme: &str| {
        let (start, rest) = headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme.as_bytes()).then_some(rest.trim_ascii())
    };
    let password = || {
        let pair = STANDARD.decode(after("Basic ")?).ok()?;
        Some(pair.splitn(2, |byte| *byte == b':').nth(1)?.to_vec())
    };
    after("Bearer ").or(headers.get("x-api-key").map(|key| key.as_bytes())).map(Vec::from).or_else(password)
}

fn identify(app: &App, route: &str, request: &Request) -> Result<Caller, Problem> {
    let (live, peer, key) = (app.live(), request.extensions().get::<Peer>(), given_key(request.headers()));
    let tenant = match peer.and_then(|peer| peer.keyless).map(|index| live.config.listeners.get(index)) {
        Some(listener) => listener.and_then(|listener| live.access.named(listener.tenant.get_ref())),
        None => key.as_ref().and_then(|key| live.access.tenant(key)),
    };
    tenant.map(|tenant| Caller { config: live.config.clone(), tenant, user: None }).ok_or_else(|| {
        record_stranger(app, route, peer, Code::Unauthorized);
        Problem::new(
            Code::Unauthorized,
            if key.is_some() { "the key is not valid" } else { "the request has no bearer key" },
        )
    })
}

fn record_stranger(app: &App, route: &str, peer: Option<&Peer>, code: Code) {
    let peer = peer.map_or("", |peer| &peer.name);
    app.audit.record(&Event::LoginFailed { peer, route, unlogged: 0 });
    app.stack.metrics.refused(code);
}

/// Runs before the body is read, and gives the request its [`Caller`].
pub async fn require(
    State((app, needs)): State<(Arc<App>, Needs)>,
    route: MatchedPath,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (route, peer) = (route.as_str(), request.extensions().get::<Peer>());
    let caller = identify(&app, route, &request)?;
    if let Some(listener) = peer.and_then(|peer| caller.config.listeners.get(peer.keyless?)) {
        let genuine = browsers::check_host(request.headers(), &listener.hosts)
            .and_then(|()| browsers::check_origin(request.headers(), &listener.hosts, &listener.origins));
        genuine.inspect_err(|problem| record_stranger(&app, route, peer, problem.code))?;
    }
    let allowed = match needs {
        Needs::Permission(name) => caller.require(name),
        Needs::Admin if caller.tenant.role != Role::Admin => {
            Err(Problem::new(Code::Forbidden, "only an admin may do this"))
        }
        Needs::Nothing | Needs::Key | Needs::Admin => Ok(()),
    };
    let tenant = caller.tenant.clone();
    request.extensions_mut().insert(caller);
    let response = match allowed {
        Ok(()) => next.run(request).await,
        Err(problem) => problem.into_response(),
    };
    if let Some(Refused { code, user }) = response.extensions().get() {
        app.record_refusal(tenant.name(), user.as_deref(), route, *code);
    }
    Ok(response)
}

impl App {
    pub fn record_refusal(&self, tenant: &str, user: Option<&str>, route: &str, code: Code) {
        self.stack.metrics.refused(code);
        self.audit.record(&Event::Refusal { tenant, user, route, code });
    }
}

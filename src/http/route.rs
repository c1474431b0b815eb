//! One row of the table of routes: who may call it, what it takes and gives, and its handler.

use super::events;
use super::idempotency::AfterCrash;
use super::protocol::Protocol;
use super::state::RouterState;
use axum::handler::Handler;
use axum::http::Method;
use axum::routing::{MethodFilter, MethodRouter, any, on};
use schemars::{JsonSchema, Schema, SchemaGenerator};

pub const JSON: &str = "application/json";
pub const BYTES: &str = "application/octet-stream";
pub const TAR: &str = "application/x-tar";

pub type Describe = fn(&mut SchemaGenerator) -> Schema;

/// What a caller needs in order to use a route. There is no default, so that none is open by oversight.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    Nothing,
    Key,
    Permission(&'static str),
    Admin,
    /// Any key. If the configuration has `[metrics]`, only a scraper's or an admin's.
    Scraper,
}

#[derive(Clone)]
pub struct Content {
    pub media_type: &'static str,
    pub schema: Option<Describe>,
}

#[derive(Clone)]
pub struct Route {
    pub method: Method,
    pub path: &'static str,
    /// Other paths that it answers on, which `/openapi.json` leaves out.
    pub aliases: &'static [&'static str],
    /// Whether it answers every method, and not only `method`.
    pub takes_any_method: bool,
    /// Whether daemons pass it on to each other: the list of sessions, and all beneath `/v1/sessions/{id}`.
    pub is_forwardable: bool,
    pub needs: Needs,
    pub summary: &'static str,
    pub protocol: Protocol,
    /// Whether it answers with events when asked to.
    pub streams: bool,
    /// Whether the handler reads the body as it arrives. Otherwise the whole body is read first.
    pub streams_body: bool,
    /// Its name in `[idempotency.operations]`, which says how long its replies are kept.
    pub operation: Option<&'static str>,
    pub after_crash: AfterCrash,
    pub query: Option<Describe>,
    pub body: Option<Content>,
    pub replies: Vec<(u16, Option<Content>)>,
    pub handler: MethodRouter<RouterState>,
}

fn json<T: JsonSchema>() -> Content {
    Content { media_type: JSON, schema: Some(|generator| generator.subschema_for::<T>()) }
}

/// `line` is as in HTTP: `GET /healthz`.
pub fn route<T: 'static>(
    line: &'static str,
    needs: Needs,
    handler: impl Handler<T, RouterState>,
    summary: &'static str,
) -> Route {
    let (method, path) = line.split_once(' ').expect("it has a method and a path");
    let method: Method = method.parse().expect("it is a method");
    let handler = on(MethodFilter::try_from(method.clone()).expect("it is a usual method"), handler);
    Route {
        method,
        path,
        aliases: &[],
        takes_any_method: false,
        is_forwardable: false,
        needs,
        summary,
        protocol: Protocol::DEFAULT,
        streams: false,
        streams_body: false,
        operation: None,
        after_crash: |_| None,
        query: None,
        body: None,
        replies: Vec::new(),
        handler,
    }
}

/// A route that passes requests of any method to another server. `line` gives the method that is documented.
pub fn relay_route<T: 'static>(
    line: &'static str,
    needs: Needs,
    handler: impl Handler<T, RouterState>,
    summary: &'static str,
) -> Route {
    let documented = route(line, needs, handler.clone(), summary);
    Route { handler: any(handler), takes_any_method: true, streams_body: true, ..documented }
}

impl Route {
    pub fn aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    pub fn query<T: JsonSchema>(self) -> Self {
        Self { query: Some(T::json_schema), ..self }
    }

    pub fn takes<T: JsonSchema>(self) -> Self {
        Self { body: Some(json::<T>()), ..self }
    }

    pub fn takes_bytes(self, media_type: &'static str) -> Self {
        Self { body: Some(Content { media_type, schema: None }), streams_body: true, ..self }
    }

    pub fn gives<T: JsonSchema>(mut self, status: u16) -> Self {
        self.replies.push((status, Some(json::<T>())));
        self
    }

    pub fn gives_bytes(mut self, media_type: &'static str) -> Self {
        self.replies.push((200, Some(Content { media_type, schema: None })));
        self
    }

    pub fn gives_nothing(mut self, status: u16) -> Self {
        self.replies.push((status, None));
        self
    }

    pub fn streams(self) -> Self {
        Self { streams: true, ..self }.gives_bytes(events::MEDIA_TYPE)
    }

    pub fn operation(self, name: &'static str) -> Self {
        Self { operation: Some(name), ..self }
    }

    pub fn after_crash(self, after_crash: AfterCrash) -> Self {
        Self { after_crash, ..self }
    }

    pub fn speaks(self, protocol: Protocol) -> Self {
        Self { protocol, ..self }
    }
}

//! `/openapi.json`, from the table of routes and the types that it names.

use super::route::{Content, JSON, Needs, Route, route};
use super::state::RouterState;
use axum::body::Bytes;
use axum::handler::Handler;
use axum::http::{Method, StatusCode, header};
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};
use std::sync::{Arc, LazyLock};

/// The route of the document, which describes `routes` and itself. It is built on the first request.
pub fn route_describing(routes: &[Route]) -> Route {
    let mut described = routes.to_vec();
    described.push(own_route(async || ()));
    let text = Arc::new(LazyLock::new(move || Bytes::from(build(&described).to_string())));
    own_route(move || async move { ([(header::CONTENT_TYPE, JSON)], Bytes::clone(&text)) })
}

fn own_route<T: 'static>(handler: impl Handler<T, RouterState>) -> Route {
    route("GET /openapi.json", Needs::Nothing, handler, "This document").gives::<Value>(200)
}

/// What a client may leave out is not what a reply may, so each direction has its own schemas.
struct Schemas {
    taken: SchemaGenerator,
    given: SchemaGenerator,
}

fn build(routes: &[Route]) -> Value {
    let settings = || {
        SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into())
    };
    let mut schemas = Schemas {
        taken: settings().for_deserialize().into_generator(),
        given: settings().for_serialize().into_generator(),
    };
    let mut paths = json!({});
    for route in routes {
        paths[route.path.replace('*', "")][route.method.as_str().to_lowercase()] =
            operation(route, &mut schemas);
    }
    let mut named = schemas.taken.take_definitions(true);
    named.extend(schemas.given.take_definitions(true));
    let schemes = json!({
        "bearer": { "type": "http", "scheme": "bearer" },
        "apiKey": { "type": "apiKey", "in": "header", "name": "X-Api-Key" },
        "basic": { "type": "http", "scheme": "basic", "description": "The key is the password" },
    });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "cordon", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION") },
        "paths": paths,
        "security": [{ "bearer": [] }, { "apiKey": [] }, { "basic": [] }],
        "components": { "schemas": named, "securitySchemes": schemes },
    })
}

fn media(content: &Content, generator: &mut SchemaGenerator) -> Value {
    content.schema.map_or(json!({}), |describe| json!({ "schema": describe(generator) }))
}

fn operation(route: &Route, Schemas { taken, given }: &mut Schemas) -> Value {
    let words =
        route.path.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !matches!(*word, "" | "v1"));
    let id = [&*route.method.as_str().to_lowercase()].into_iter().chain(words).collect::<Vec<_>>().join("_");
    let mut operation =
        json!({ "operationId": id, "summary": route.summary, "parameters": parameters(route, taken) });
    if let Some(body) = &route.body {
        operation["requestBody"] =
            json!({ "required": true, "content": { body.media_type: media(body, taken) } });
    }
    match route.needs {
        Needs::Nothing => operation["security"] = json!([]),
        Needs::Key => {}
        Needs::Scraper => {
            operation["description"] = "With `[metrics]` set, needs a scraper's key or the admin role.".into()
        }
        Needs::Permission(name) => {
            operation["description"] = format!("Needs the permission `{name}`.").into()
        }
        Needs::Admin => operation["description"] = "Needs the admin role.".into(),
    }
    let responses = &mut operation["responses"];
    for (status, content) in &route.replies {
        let response = &mut responses[status.to_string()];
        response["description"] =
            StatusCode::from_u16(*status).ok().and_then(|status| status.canonical_reason()).into();
        if let Some(content) = content {
            response["content"][content.media_type] = media(content, given);
        }
    }
    let refusal = (route.protocol.describe_errors)(given);
    responses["default"] = json!({ "description": "A refusal or a fault", "content": refusal });
    operation
}

fn parameters(route: &Route, generator: &mut SchemaGenerator) -> Vec<Value> {
    let in_path = route
        .path
        .split('/')
        .filter_map(|part| part.strip_prefix('{'))
        .map(|name| name.trim_matches(['*', '}']));
    let mut parameters = Vec::new();
    for name in in_path {
        let schema = json!({ "type": "string", "minLength": 1 });
        parameters.push(json!({ "name": name, "in": "path", "required": true, "schema": schema }));
    }
    let query = route.query.map(|describe| describe(generator).to_value()).unwrap_or_default();
    for (name, schema) in query["properties"].as_object().into_iter().flatten() {
        let required = query["required"].as_array().is_some_and(|required| required.contains(&json!(name)));
        parameters.push(json!({ "name": name, "in": "query", "required": required, "schema": schema }));
    }
    if route.method == Method::POST && route.protocol.documents_idempotency_key {
        let schema = json!({ "type": "string", "minLength": 1, "maxLength": 255 });
        parameters.push(json!({ "name": "Idempotency-Key", "in": "header", "description": "A repeat gets the first reply", "schema": schema }));
    }
    parameters
}

//! JSON Schemas of the files that people write, for editors.

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema};
use serde_json::{Value, json};

/// In draft 7, the newest that the editors' TOML plugins read.
pub fn schema_of<T: JsonSchema>(title: &str) -> Schema {
    let settings = SchemaSettings::draft07().with_transform(RecursiveTransform(fit_to_toml));
    let mut schema = settings.into_generator().into_root_schema_for::<T>();
    schema.insert("title".to_owned(), title.into());
    schema.remove("description");
    if let Some(duration) = schema.pointer_mut("/definitions/Duration") {
        *duration = json!({
            "description": "A duration such as \"250ms\", \"60s\" or \"24h\". A bare number is seconds.",
            "type": ["string", "number"],
        });
    }
    schema
}

fn fit_to_toml(schema: &mut Schema) {
    // These are in the form that the value has in memory, which is not always how it is written. Some depend on the host.
    schema.remove("default");
    // Validators do not know Rust's names for the widths of numbers.
    schema.remove("format");
    if let Some(Value::Array(types)) = schema.get_mut("type") {
        types.retain(|name| name != "null");
    }
}

//! A log line as one JSON object: `time`, `level`, `message`, and then each field under its own name.

use serde_json::Value;
use std::fmt::{Debug, Write};
use tracing::field::{Field, Visit};
use wire::log::{Level, timestamp};

#[derive(Default)]
pub struct JsonLine {
    pub message: String,
    pub fields: Vec<(&'static str, Value)>,
}

impl JsonLine {
    /// The line is all ASCII, so that nothing in it can act on a terminal or pass for the end of a line.
    pub fn finish(self, level: Level) -> String {
        let (time, level, message) = (timestamp(), level.name().to_lowercase(), Value::from(self.message));
        let mut object = format!(r#"{{"time":"{time}","level":"{level}","message":{message}"#);
        for (name, value) in self.fields {
            let _ = write!(object, r#","{name}":{value}"#);
        }
        let mut line = String::with_capacity(object.len() + 2);
        for c in object.chars() {
            if c == ' ' || c.is_ascii_graphic() {
                line.push(c);
                continue;
            }
            for unit in c.encode_utf16(&mut [0; 2]) {
                let _ = write!(line, "\\u{unit:04x}");
            }
        }
        line + "}\n"
    }
}

impl Visit for JsonLine {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.to_owned(),
            name => self.fields.push((name, value.into())),
        }
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.into()));
    }
}

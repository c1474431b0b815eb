//! How many tokens a conversation will take, and what it will cost.

use super::prices::{Prices, Vocabulary};
use super::tokenizer::Tokenizer;
use crate::config::units::dollars;
use crate::job::Problem;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

const TOKENS_PER_MESSAGE: u64 = 4;
const TOKENS_PER_TOOL: u64 = 15;
const TOKENS_PER_ITERATION: u64 = 150;
/// A picture or a file, whose true count depends on its size and the vendor.
const TOKENS_PER_ATTACHMENT: u64 = 1000;
/// The expected output, in tenths of the input.
const OUTPUT_TENTHS: u64 = 3;
/// The safety factor on the total, in tenths.
const SAFETY_TENTHS: u64 = 14;
/// The fields of a message whose content the model reads.
const CONTENT_FIELDS: [&str; 5] = ["content", "tool_calls", "function_call", "arguments", "output"];
const ATTACHMENT_TYPES: [&str; 7] =
    ["image", "image_url", "input_image", "input_audio", "file", "input_file", "document"];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct EstimateRequest {
    model: String,
    /// As the model's API takes them.
    messages: Vec<Map<String, Value>>,
    tools: Option<Vec<Map<String, Value>>>,
    max_iterations: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub struct Estimate {
    input_tokens: u64,
    output_tokens: u64,
    safe_total_tokens: u64,
    /// Of the input and the output, without the safety factor.
    cost_usd: f64,
    /// The model or its vocabulary is not known, or a message holds something other than text.
    approximate: bool,
    prices_date: String,
}

/// For a model that is not known. The vocabulary is loaded on its first use, so call this off the async threads.
pub fn count_tokens(text: &str) -> usize {
    Tokenizer::get(Vocabulary::O200k).count(text)
}

struct Counter {
    tokenizer: &'static Tokenizer,
    is_approximate: bool,
}

impl Counter {
    fn text(&self, text: &str) -> u64 {
        self.tokenizer.count(text) as u64
    }

    fn content(&mut self, content: &Value) -> u64 {
        match content {
            Value::Null => 0,
            Value::String(text) => self.text(text),
            Value::Array(parts) => parts.iter().map(|part| self.content(part)).sum(),
            part if part["type"].as_str().is_some_and(|kind| ATTACHMENT_TYPES.contains(&kind)) => {
                self.is_approximate = true;
                TOKENS_PER_ATTACHMENT
            }
            part => match part.get("text").or(part.get("content")) {
                Some(inner) => self.content(inner),
                None => self.text(&part.to_string()),
            },
        }
    }
}

impl EstimateRequest {
    /// A vocabulary is loaded on its first use. Call this off the async threads.
    pub fn estimate(self, prices: &Prices) -> Result<Estimate, Problem> {
        let found = prices.find(&self.model);
        let tokenizer = Tokenizer::get(found.model.vocabulary.unwrap_or(Vocabulary::O200k));
        let mut counter =
            Counter { tokenizer, is_approximate: !found.is_known || found.model.vocabulary.is_none() };
        let mut input_tokens = TOKENS_PER_ITERATION * u64::from(self.max_iterations.unwrap_or(0));
        for message in &self.messages {
            input_tokens += TOKENS_PER_MESSAGE;
            for content in CONTENT_FIELDS.iter().filter_map(|name| message.get(*name)) {
                input_tokens += counter.content(content);
            }
        }
        for tool in self.tools.iter().flatten() {
            input_tokens +=
                TOKENS_PER_TOOL + counter.text(&serde_json::to_string(tool).map_err(Problem::fault)?);
        }
        let output_tokens = (input_tokens * OUTPUT_TENTHS).div_ceil(10);
        Ok(Estimate {
            input_tokens,
            output_tokens,
            safe_total_tokens: ((input_tokens + output_tokens) * SAFETY_TENTHS).div_ceil(10),
            cost_usd: dollars(found.model.price().cost(input_tokens, output_tokens)),
            approximate: counter.is_approximate,
            prices_date: found.date.to_owned(),
        })
    }
}

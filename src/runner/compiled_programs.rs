//! Keeps recently compiled programs in memory, so that a tenant who sends the same inputs again need not compile.

use super::pack::Ran;
use crate::job::Job;
use sha2::{Digest, Sha256};
use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// A system library can change while the toolchain does not, so no program is used for longer than this.
const LIFETIME: Duration = Duration::from_secs(600);
/// A tenant may fill one part in this many of the memory.
const TENANT_SHARES: u64 = 4;
/// Counted for each program and each of its files, for their bookkeeping.
const OVERHEAD_BYTES: u64 = 4096;

/// A hash of everything that a compiler's cell is given.
#[derive(Clone, Copy, PartialEq)]
pub struct InputsHash([u8; 32]);

impl InputsHash {
    /// `step` is the compiler's job, whose code is saved as `file`.
    pub fn of(step: &Job, file: &str, argv: &[String], toolchain_stamp: &str) -> Self {
        let mut hash = Sha256::new();
        let mut add = |part: &[u8]| {
            hash.update((part.len() as u64).to_le_bytes());
            hash.update(part);
        };
        let settings = serde_json::json!([
            step.language,
            step.root(),
            step.env,
            step.limits,
            file,
            argv,
            toolchain_stamp
        ]);
        add(settings.to_string().as_bytes());
        add(&step.code);
        for file in &step.files {
            add(file.path.as_str().as_bytes());
            add(&[u8::from(file.executable)]);
            add(&file.content);
        }
        Self(hash.finalize().into())
    }
}

/// A reload starts with an empty one.
pub struct CompiledPrograms {
    most_bytes: u64,
    by_tenant: Mutex<HashMap<String, TenantPrograms>>,
}

#[derive(Default)]
struct TenantPrograms {
    /// Oldest first.
    programs: VecDeque<Program>,
    bytes: u64,
}

struct Program {
    inputs: InputsHash,
    compiled: Arc<Ran>,
    bytes: u64,
    at: Instant,
}

impl TenantPrograms {
    fn drop_oldest(&mut self) {
        if let Some(program) = self.programs.pop_front() {
            self.bytes -= program.bytes;
        }
    }

    fn drop_expired(&mut self) {
        while self.programs.front().is_some_and(|program| program.at.elapsed() > LIFETIME) {
            self.drop_oldest();
        }
    }
}

impl CompiledPrograms {
    pub fn new(most_bytes: u64) -> Self {
        Self { most_bytes, by_tenant: Mutex::default() }
    }

    pub fn get(&self, tenant: &str, inputs: InputsHash) -> Option<Arc<Ran>> {
        let mut by_tenant = self.by_tenant.lock().expect("no holder panics");
        by_tenant.retain(|_, own| {
            own.drop_expired();
            !own.programs.is_empty()
        });
        let program = by_tenant.get(tenant)?.programs.iter().find(|program| program.inputs == inputs)?;
        Some(program.compiled.clone())
    }

    /// Past its share, a tenant loses its own oldest programs. Past the whole, the tenant that holds most does.
    pub fn keep(&self, tenant: &str, inputs: InputsHash, compiled: &Arc<Ran>) {
        let files = compiled.returned.files.iter().map(|file| file.content.len() as u64 + OVERHEAD_BYTES);
        let bytes = files.sum::<u64>() + compiled.result.stderr.len() as u64 + OVERHEAD_BYTES;
        let share_bytes = self.most_bytes / TENANT_SHARES;
        if bytes > share_bytes {
            return;
        }
        let mut by_tenant = self.by_tenant.lock().expect("no holder panics");
        let own = by_tenant.entry(tenant.to_owned()).or_default();
        if own.programs.iter().any(|program| program.inputs == inputs) {
            return;
        }
        own.programs.push_back(Program { inputs, compiled: compiled.clone(), bytes, at: Instant::now() });
        own.bytes += bytes;
        while own.bytes > share_bytes {
            own.drop_oldest();
        }
        while by_tenant.values().map(|own| own.bytes).sum::<u64>() > self.most_bytes {
            if let Some(largest) = by_tenant.values_mut().max_by_key(|own| own.bytes) {
                largest.drop_oldest();
            }
        }
    }
}

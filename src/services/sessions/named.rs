//! Sessions as tools name them: by id, or by any handle, which starts one on its first use.

use super::open::{OpenSession, gone};
use super::opening::Handle;
use super::request::SessionRequest;
use super::service::Sessions;
use crate::audit::sha256;
use crate::job::{Code, Problem};
use crate::layers::Caller;
use std::sync::Arc;
use tokio::sync::Mutex;

const ID_CHARS: usize = 32;
/// Where a client is sent, on the daemon that has its session.
const REDIRECT_PATH: &str = "/v1/tools";
/// Locks, chosen by the first byte of an id. Models make calls in parallel, and only one may start their session.
static STARTING: [Mutex<()>; 256] = [const { Mutex::const_new(()) }; 256];

impl Sessions {
    /// Finds the session, or starts it if `opening` is given. The flag is true if it was started.
    ///
    /// A handle is private to its tenant and user.
    pub async fn find_or_open(
        self: &Arc<Self>,
        caller: &Caller,
        handle: &str,
        opening: Option<SessionRequest>,
    ) -> Result<(Arc<OpenSession>, bool), Problem> {
        let is_id = handle.len() == ID_CHARS && handle.bytes().all(|byte| byte.is_ascii_hexdigit());
        let derived = || {
            sha256(serde_json::json!([caller.tenant.name(), caller.user, handle]).to_string())[..ID_CHARS]
                .to_owned()
        };
        let id = if is_id { handle.to_owned() } else { derived() };
        match self.find(caller, &id, REDIRECT_PATH).await {
            Ok(open) => return Ok((open, false)),
            Err(problem) if problem.code != Code::NotFound => return Err(problem),
            Err(_) => {}
        }
        let request = match opening {
            Some(request) if !is_id => SessionRequest { user: caller.user.clone(), ..request },
            _ => return Err(gone(handle)),
        };
        let _starting = STARTING[usize::from_str_radix(&id[..2], 16).unwrap_or(0)].lock().await;
        if let Ok(open) = self.find(caller, &id, REDIRECT_PATH).await {
            return Ok((open, false));
        }
        Ok((self.open(caller.clone(), request, Some(Handle { id, name: handle.to_owned() })).await?, true))
    }
}

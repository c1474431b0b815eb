//! One-time codes, as RFC 6238 has them: SHA-1, six digits, 30 seconds.

use crate::job::{Code, Problem, random_hex};
use crate::store::{Rate, Record, Store};
use hmac::{Hmac, Mac};
use std::time::Duration;
use subtle::ConstantTimeEq;

const STEP: Duration = Duration::from_secs(30);
/// Wrong codes that an admin's key may send, so that a stolen one cannot guess.
const GUESSES: (u64, Duration) = (10, Duration::from_secs(900));

fn code_at(secret: &[u8], step: i64) -> String {
    let mac = Hmac::<sha1::Sha1>::new_from_slice(secret).expect("HMAC takes a key of any length");
    let digest = mac.chain_update(step.to_be_bytes()).finalize().into_bytes();
    let at = usize::from(digest[19] & 15);
    format!(
        "{:06}",
        (u32::from_be_bytes([0, 1, 2, 3].map(|offset| digest[at + offset])) & 0x7FFF_FFFF) % 1_000_000
    )
}

/// Takes the code of this step, or of the one before or after. Each works once, on any daemon.
pub async fn spend(store: &dyn Store, admin: &str, secret: &[u8], code: Option<&str>) -> Result<(), Problem> {
    let refuse = |why: &str| Problem::new(Code::Forbidden, format!("totp: {why}"));
    let code = code.ok_or_else(|| refuse("this admin needs a current code to approve"))?.replace(' ', "");
    let guess = random_hex(8);
    let key = serde_json::json!(["totp", admin]).to_string();
    let guesses = [Rate { key: key.clone(), requests: GUESSES.0, per: GUESSES.1, burst: None }];
    if let Some(full) = store.take_rates(&guess, &guesses).await?.iter().find(|state| !state.had_room) {
        return Err(Problem::new(Code::RateLimited, "totp: too many wrong codes").retry_after(full.next));
    }
    let now = store.now() / STEP.as_micros() as i64;
    let step =
        (now - 1..=now + 1).find(|step| code_at(secret, *step).as_bytes().ct_eq(code.as_bytes()).into());
    let step = step.ok_or_else(|| refuse("the code is wrong, or too old"))?;
    store.return_rates(&guess, &guesses).await?;
    let unused = store
        .swap(&format!("{key}:{step}"), None, Some((&Record { stamp: guess, value: Vec::new() }, 4 * STEP)))
        .await?;
    if !unused {
        return Err(refuse("the code has been used; wait for the next"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::tests::{Fixture, SECOND};

    const SECRET: &[u8] = b"12345678901234567890";

    #[test]
    fn codes_match_the_rfcs_vectors() {
        assert_eq!(
            [59, 1_111_111_109, 20_000_000_000].map(|time| code_at(SECRET, time / 30)),
            ["287082", "081804", "353130"]
        );
    }

    #[tokio::test]
    async fn a_code_works_once_and_guessing_is_cut_off() {
        for Fixture { store, clock, .. } in &Fixture::both() {
            let offer = async |steps_ago: i64| {
                let code = code_at(SECRET, store.now() / (30 * SECOND) - steps_ago);
                spend(&**store, "a", SECRET, Some(&code)).await.map_err(|problem| problem.code)
            };
            assert_eq!((offer(1).await, offer(1).await), (Ok(()), Err(Code::Forbidden)));
            for _ in 0..GUESSES.0 {
                assert_eq!(offer(2).await, Err(Code::Forbidden));
            }
            assert_eq!(offer(0).await, Err(Code::RateLimited));
            clock.advance(900 * SECOND);
            assert_eq!(offer(0).await, Ok(()));
        }
    }
}

//! One suite for both stores, on a clock that the tests move.

use super::interface::FORMAT;
use super::*;
use crate::config::store::{Credentials, Store as Settings};
use crate::config::{Config, LoadedFiles};
use proptest::prelude::*;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

pub const SECOND: Micros = 1_000_000;

pub struct TestClock(AtomicI64);

impl TestClock {
    pub fn at(time: &str) -> Arc<Self> {
        Arc::new(Self(time.parse::<jiff::Timestamp>().unwrap().as_microsecond().into()))
    }

    pub fn advance(&self, by: Micros) {
        self.0.fetch_add(by, Ordering::Relaxed);
    }
}

impl Clock for TestClock {
    fn now(&self) -> Micros {
        self.0.load(Ordering::Relaxed)
    }
}

pub struct Fixture {
    pub store: Arc<dyn Store>,
    pub clock: Arc<TestClock>,
    server: Option<Child>,
    folder: tempfile::TempDir,
}

impl Drop for Fixture {
    fn drop(&mut self) {
        if let Some(server) = &mut self.server {
            server.kill().and_then(|()| server.wait()).unwrap();
        }
    }
}

impl Fixture {
    /// A minute before the turn of a year.
    const START: &str = "2026-12-31T23:59:00Z";

    pub fn sqlite() -> Self {
        let (folder, clock) = (tempfile::tempdir().unwrap(), TestClock::at(Self::START));
        let store = Arc::new(sqlite::SqliteStore::open(folder.path(), clock.clone()).unwrap());
        Self { store, clock, server: None, folder }
    }

    pub fn redis() -> Self {
        let (folder, clock) = (tempfile::tempdir().unwrap(), TestClock::at(Self::START));
        let socket = folder.path().join("redis.sock");
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(&socket).stdout(Stdio::null());
        let server = Some(command.spawn().expect("these tests need redis-server; scripts/test installs it"));
        let url = format!("redis+unix://{}", socket.display());
        let settings = Settings { redis: Some(toml::Spanned::new(0..0, url)), ..Settings::default() };
        let store = Arc::new(
            redis::RedisStore::new(&settings, &Credentials::default(), Some(clock.clone())).unwrap(),
        );
        let fixture = Self { store, clock, server, folder };
        let listens = |_| {
            std::thread::sleep(Duration::from_millis(10));
            std::os::unix::net::UnixStream::connect(&socket).is_ok()
        };
        assert!((0..1000).any(listens), "redis-server did not start");
        fixture
    }

    pub fn both() -> [Self; 2] {
        [Self::sqlite(), Self::redis()]
    }
}

fn rate(key: &str, requests: u64, seconds: u64, burst: Option<u64>) -> Rate {
    Rate { key: key.into(), requests, per: Duration::from_secs(seconds), burst }
}

fn charge(key: &str, amount: u64, limit: u64) -> Charge {
    Charge { key: key.into(), amount, limit: Some(limit), expires: 4_000_000_000 * SECOND }
}

fn hold(owner: &str, id: impl ToString) -> Hold {
    Hold { owner: owner.into(), id: id.to_string() }
}

async fn take(store: &dyn Store, rate: &Rate) -> RateState {
    store.take_rates(&crate::job::random_hex(8), std::slice::from_ref(rate)).await.unwrap()[0]
}

/// The plainest statement of each limit: every admitted time, or a count of fractional tokens.
enum Model {
    Window(Vec<Micros>),
    Bucket { filled: Micros, at: Micros },
}

impl Model {
    fn remaining(&self, rate: &Rate, now: Micros) -> u64 {
        match self {
            Self::Window(times) => {
                rate.requests
                    - times.iter().filter(|time| now - **time < rate.per.as_micros() as Micros).count() as u64
            }
            Self::Bucket { filled, at } => {
                (((filled + now - at) / rate.interval()) as u64).min(rate.burst.unwrap())
            }
        }
    }

    fn count(&mut self, rate: &Rate, now: Micros) {
        match self {
            Self::Window(times) => times.push(now),
            Self::Bucket { filled, at } => {
                let full = rate.burst.unwrap() as Micros * rate.interval();
                (*filled, *at) = ((*filled + now - *at).min(full) - rate.interval(), now);
            }
        }
    }
}

#[test]
fn windows_and_buckets_agree_with_a_model_and_give_the_exact_wait() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let gaps = prop::collection::vec(prop_oneof![Just(0), Just(SECOND), 0..3 * SECOND], 1..30);
    let cases = (1u64..6, 1u64..5, prop::option::of(1u64..5), gaps);
    for Fixture { store, clock, .. } in &Fixture::both() {
        let config = ProptestConfig { cases: 64, ..crate::job::seeded() };
        let check = |(requests, seconds, burst, gaps): (u64, u64, Option<u64>, Vec<Micros>)| {
            let rate = rate(&crate::job::random_hex(8), requests, seconds, burst);
            let mut model = burst.map_or(Model::Window(vec![]), |_| Model::Bucket { filled: 0, at: 0 });
            for gap in gaps {
                clock.advance(gap);
                let (now, state) = (clock.now(), runtime.block_on(take(&**store, &rate)));
                prop_assert_eq!(state.had_room, model.remaining(&rate, now) > 0);
                if state.had_room {
                    model.count(&rate, now);
                }
                let then = now + state.next.as_micros() as Micros;
                let seen = [now, then - 1, then].map(|time| model.remaining(&rate, time));
                prop_assert!(
                    then > now && seen[0] == state.remaining && seen[1] == seen[0] && seen[2] > seen[0]
                );
            }
            Ok(())
        };
        proptest::test_runner::TestRunner::new(config).run(&cases, check).unwrap();
    }
}

#[tokio::test]
async fn a_refused_or_returned_request_uses_nothing_up() {
    for Fixture { store, .. } in &Fixture::both() {
        let rates = [rate("wide", 5, 60, None), rate("bucket", 5, 60, Some(5)), rate("tight", 1, 60, None)];
        let remaining = async |id| {
            store
                .take_rates(id, &rates)
                .await
                .unwrap()
                .iter()
                .map(|state| state.remaining)
                .collect::<Vec<_>>()
        };
        assert_eq!(remaining("first").await, [4, 4, 0]);
        assert_eq!(remaining("refused").await, [4, 4, 0]);
        store.return_rates("first", &rates).await.unwrap();
        assert_eq!(remaining("third").await, [4, 4, 0]);
    }
}

#[tokio::test]
async fn the_wait_is_right_after_a_lower_limit_or_a_clock_that_steps_back() {
    for Fixture { store, clock, .. } in &Fixture::both() {
        for _ in 0..3 {
            take(&**store, &rate("lowered", 3, 60, None)).await;
            clock.advance(SECOND);
        }
        assert_eq!(take(&**store, &rate("lowered", 1, 60, None)).await.next, Duration::from_secs(59));

        for rate in [rate("window", 1, 60, None), rate("bucket", 1, 60, Some(1))] {
            take(&**store, &rate).await;
            clock.advance(-3600 * SECOND);
            assert_eq!(take(&**store, &rate).await.next, Duration::from_secs(60));
            clock.advance(60 * SECOND);
            assert!(take(&**store, &rate).await.had_room);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_reservations_take_all_their_charges_or_none() {
    for Fixture { store, .. } in &Fixture::both() {
        let race = (0..40).map(|id| {
            let store = store.clone();
            async move {
                store.reserve(&hold("node", id), &[charge("wide", 1, 99), charge("tight", 100, 1000)]).await
            }
        });
        let outcomes = tokio::task::JoinSet::from_iter(race).join_all().await;
        assert_eq!(outcomes.iter().filter(|outcome| **outcome == Ok(Some(1))).count(), 30);
        assert_eq!(store.counters(&["wide".into(), "tight".into()]).await.unwrap(), [10, 1000]);
    }
}

#[tokio::test]
async fn a_hold_that_is_reserved_again_is_charged_once() {
    for Fixture { store, .. } in &Fixture::both() {
        for _ in 0..2 {
            assert_eq!(store.reserve(&hold("queue", 1), &[charge("jobs", 1, 1)]).await, Ok(None));
        }
        assert_eq!(store.counters(&["jobs".into()]).await.unwrap(), [1]);
        assert_eq!(store.settle(&hold("queue", 1), &[]).await, Ok(true));
        assert_eq!(store.counters(&["jobs".into()]).await.unwrap(), [0]);
    }
}

#[tokio::test]
async fn a_hold_is_settled_once_and_refunded_when_its_owner_dies() {
    for Fixture { store, clock, .. } in &Fixture::both() {
        let used = async || store.counters(&["cpu".into()]).await.unwrap()[0];
        for (owner, lease, id) in [("short", 5, 1), ("short", 5, 2), ("long", 50, 1)] {
            store.renew(owner, Duration::from_secs(lease)).await.unwrap();
            assert_eq!(store.reserve(&hold(owner, id), &[charge("cpu", 10, 99)]).await, Ok(None));
        }
        assert_eq!(store.settle(&hold("short", 1), &[3]).await, Ok(true));
        assert_eq!(store.settle(&hold("short", 1), &[7]).await, Ok(false));
        store.sweep().await.unwrap();
        assert_eq!(used().await, 23);

        clock.advance(5 * SECOND);
        store.sweep().await.unwrap();
        assert_eq!(used().await, 13);
        assert_eq!((store.is_alive("short").await, store.is_alive("long").await), (Ok(false), Ok(true)));
    }
}

#[tokio::test]
async fn a_record_changes_only_from_the_expected_stamp_and_expires() {
    for Fixture { store, clock, .. } in &Fixture::both() {
        let record = |stamp: &str| Record { stamp: stamp.into(), value: vec![0, 255, b'\n'] };
        let swap = async |expected, stamp| {
            store.swap("k", expected, Some((&record(stamp), Duration::from_secs(9)))).await.unwrap()
        };
        assert_eq!(
            [swap(None, "a").await, swap(None, "b").await, swap(Some("b"), "c").await],
            [true, false, false]
        );
        assert!(swap(Some("a"), "d").await);
        assert_eq!(store.get("k").await, Ok(Some(record("d"))));
        clock.advance(9 * SECOND);
        assert_eq!(store.get("k").await, Ok(None));
        assert!(swap(None, "e").await && store.swap("k", Some("e"), None).await.unwrap());
        assert_eq!(store.get("k").await, Ok(None));
    }
}

#[tokio::test]
async fn idle_keys_are_forgotten() {
    let [sqlite, redis] = &Fixture::both();
    for Fixture { store, clock, .. } in [sqlite, redis] {
        for user in 0..1200 {
            take(&**store, &rate(&format!("user {user}"), 1, 1, (user % 2 == 0).then_some(1))).await;
        }
        let today = Charge { expires: clock.now() + SECOND, ..charge("today", 1, 9) };
        store.reserve(&hold("node", 1), &[today]).await.unwrap();
        store.settle(&hold("node", 1), &[1]).await.unwrap();
        clock.advance(SECOND);
        for _ in 0..3 {
            store.sweep().await.unwrap();
        }
    }
    let database = rusqlite::Connection::open(sqlite.folder.path().join("cordon.meters.db")).unwrap();
    let rows = "SELECT count(*) FROM (SELECT key FROM rates UNION SELECT key FROM hits UNION SELECT key FROM counters)";
    assert_eq!(database.query_row(rows, [], |row| row.get::<_, i64>(0)), Ok(0));

    let url = format!("redis+unix://{}/redis.sock", redis.folder.path().display());
    let mut connection = ::redis::Client::open(url).unwrap().get_connection().unwrap();
    let keys: Vec<String> = ::redis::cmd("KEYS").arg("*").query(&mut connection).unwrap();
    let lasts = |key: &&String| ::redis::cmd("PTTL").arg(key).query::<i64>(&mut connection) == Ok(-1);
    assert_eq!(keys.iter().filter(lasts).collect::<Vec<_>>(), ["cordon:format"]);
}

#[test]
fn a_database_from_a_later_release_is_refused() {
    let fixture = Fixture::sqlite();
    let database = rusqlite::Connection::open(fixture.folder.path().join("cordon.db")).unwrap();
    database.pragma_update(None, "user_version", FORMAT + 1).unwrap();
    let error = open(&Config::default(), &LoadedFiles::default(), fixture.folder.path()).err().unwrap();
    assert!(error.to_string().ends_with("upgrade cordon"), "{error}");
}

#[tokio::test]
async fn a_queue_is_ordered_bounded_and_outlives_the_node_that_claimed_from_it() {
    for Fixture { store, clock, .. } in &Fixture::both() {
        let add = async |id, payload: &[u8]| {
            store.enqueue("t", id, payload, Capacity { jobs: 3, bytes: 8 }).await.unwrap()
        };
        let claim = async |node, held: &[&str]| {
            let held = &held.iter().map(ToString::to_string).collect::<Vec<_>>();
            store.claim("t", Claimant { node, held, takes_over: true }).await.unwrap().map(|job| job.id)
        };
        let added = [
            add("a", b"\xff12").await,
            add("big", b"123456").await,
            add("b", b"1").await,
            add("c", b"1").await,
        ];
        assert_eq!(
            (added, add("d", b"1").await, add("a", b"1").await),
            ([true, false, true, true], false, true)
        );
        assert_eq!(store.position("t", "c").await, Ok(Some(3)));
        assert_eq!(store.position("other", "c").await, Ok(None));

        store.renew("one", Duration::from_secs(10)).await.unwrap();
        assert_eq!(claim("one", &[]).await.unwrap(), "a");
        assert_eq!(claim("one", &[]).await.unwrap(), "a", "the first answer may have been lost");
        assert_eq!(claim("one", &["a"]).await.unwrap(), "b");
        store.dequeue("t", "b").await.unwrap();
        if store.is_shared() {
            assert_eq!((claim("two", &[]).await.unwrap(), claim("two", &["c"]).await), ("c".into(), None));
        }
        clock.advance(10 * SECOND);
        assert_eq!(
            (claim("two", &["c"]).await.unwrap(), claim("two", &["a", "c"]).await),
            ("a".into(), None)
        );

        assert_eq!(store.queued_tenants().await.unwrap(), ["t"]);
        for id in ["a", "c", "c"] {
            store.dequeue("t", id).await.unwrap();
        }
        assert_eq!((store.queued_tenants().await.unwrap().len(), claim("two", &[]).await), (0, None));
    }
}

//! Sends the input to the supervisor's end of a real channel, as a hostile gateway could. The first byte is the
//! number of descriptors to attach.
//!
//! Nothing may panic, no descriptor may leak, and the next message must be read whole. A request that is accepted
//! must mean the same when it is sent again, and limits that pass the supervisor's check must be safe to use.

#![no_main]

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use std::io::{IoSlice, Read};
use std::os::fd::{AsFd, AsRawFd};
use wire::channel::{BadMessage, Channel};
use wire::protocol::{CellRequest, Request, cell_of};
use wire::{CellLimits, Failure, MIB};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [count, message @ ..] = input else { return };
    if message.is_empty() {
        return;
    }
    let (gateway, supervisor) = Channel::pair().expect("a channel can be made");
    let (mut reader, writer) = std::io::pipe().expect("a pipe can be made");
    let attached = vec![writer.as_raw_fd(); usize::from(count % 4)];
    let rights = [ControlMessage::ScmRights(&attached)];
    sendmsg::<()>(gateway.as_fd().as_raw_fd(), &[IoSlice::new(message)], &rights, MsgFlags::empty(), None)
        .expect("the message fits the socket");
    drop(writer);

    match supervisor.receive::<Request>() {
        Ok(request) => {
            check_limits(&request);
            if gateway.send(&request).is_ok() {
                let again = supervisor.receive::<Request>().expect("a request can be read again");
                assert_eq!(without_descriptors(&again), without_descriptors(&request));
            }
        }
        Err(error) => {
            cell_of(BadMessage::of(&error).expect("the channel is still good"));
            // The supervisor answers with this, and must be able to.
            supervisor.send(&Failure::from_error(&error)).expect("the failure fits a message");
        }
    }
    gateway.send(&Request::Pong).expect("the channel is still good");
    assert!(matches!(supervisor.receive(), Ok(Request::Pong)));
    // This waits, and so is reported as a timeout, if a copy of the pipe's other end is still open.
    assert_eq!(reader.read(&mut [0]).ok(), Some(0));
});

fn check_limits(request: &Request) {
    let limits = match request {
        Request::Cell { request: CellRequest::Build(spec), .. } => spec.limits,
        Request::Cell { request: CellRequest::Start { limits, .. }, .. } => *limits,
        _ => return,
    };
    if limits.is_within(&CellLimits::GREATEST) {
        let largest = limits.memory_mb.max(limits.disk_mb).max(limits.stack_mb);
        assert!(largest.checked_mul(MIB).is_some_and(|bytes| i64::try_from(bytes).is_ok()));
        assert!(limits.timeout_ms > 0 && limits.processes > 0 && limits.cpu_percent > 0);
    }
}

/// The request as text, but for the numbers of its descriptors, which differ each time that they are received.
fn without_descriptors(request: &Request) -> String {
    let text = format!("{request:?}");
    text.split("fd: ").map(|part| part.trim_start_matches(|c: char| c.is_ascii_digit())).collect()
}

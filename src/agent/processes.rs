//! The processes that were started through the API: those that run, and the latest that have exited.

use super::children::Children;
use super::connection::Connection;
use super::process::{Cursor, Process};
use super::protocol::{ProcessInfo, ProcessSpec, Progress, Refusal, Reply, TerminalSize};
use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;
use wire::Exit;

const MOST_EXITED: usize = 100;
/// Of exited processes together, beside the last one's. It counts towards the session's memory.
const MOST_EXITED_OUTPUT_BYTES: usize = 16 << 20;
const PIECE_BYTES: usize = 64 * 1024;

/// Running ones, and exited ones in the order of their exits.
#[derive(Default)]
pub struct Processes(RefCell<Vec<Rc<Process>>>);

impl Processes {
    pub fn start(&self, children: &Children, spec: ProcessSpec) -> Reply<ProcessInfo> {
        let process = Process::start(children, spec)?;
        let mut all = self.0.borrow_mut();
        all.retain(|older| older.pid != process.pid);
        all.push(process.clone());
        Ok(process.info())
    }

    /// Gives the process's number, if it was one of these.
    pub fn on_exit(&self, pid: i32, exit: Exit) -> Option<u64> {
        let mut all = self.0.borrow_mut();
        let index = all.iter().position(|process| process.pid == pid && !process.has_exited())?;
        let process = all.remove(index);
        process.on_exit(exit);
        let (mut count, mut bytes) = (0, 0);
        for index in (0..all.len()).rev() {
            if all[index].has_exited() {
                count += 1;
                bytes += all[index].outputs.borrow().iter().map(|output| output.held_bytes()).sum::<usize>();
                if count >= MOST_EXITED || bytes > MOST_EXITED_OUTPUT_BYTES {
                    all.remove(index);
                }
            }
        }
        all.push(process.clone());
        Some(process.number)
    }

    pub fn list(&self) -> Vec<ProcessInfo> {
        let mut all = self.0.borrow().clone();
        all.sort_by_key(|process| process.number);
        all.iter().map(|process| process.info()).collect()
    }

    pub fn note(&self, pid: i32) -> Option<String> {
        self.get(pid).ok()?.note.borrow().clone()
    }

    pub fn signal(&self, pid: i32, signal: i32) -> Reply<()> {
        self.get(pid)?.signal(signal)
    }

    pub fn resize(&self, pid: i32, size: TerminalSize) -> Reply<()> {
        self.get(pid)?.resize(size)
    }

    pub async fn write_input(&self, link: &mut Connection, pid: i32, close: bool) -> Reply<()> {
        let process = self.get(pid)?;
        while let Some(bytes) = link.receive_data().await? {
            tokio::select! {
                written = process.write(&bytes) => written?,
                () = link.hung_up() => return Ok(()),
            }
        }
        if close { process.close_input().await } else { Ok(()) }
    }

    pub async fn inspect(&self, mut link: Connection, pid: i32, wait_ms: u64) -> io::Result<()> {
        let process = match self.get(pid) {
            Ok(process) => process,
            Err(refusal) => return link.send(&Reply::<()>::Err(refusal)).await,
        };
        if wait_ms > 0 {
            tokio::select! {
                _ = tokio::time::timeout(Duration::from_millis(wait_ms), process.exited()) => {}
                () = link.hung_up() => return Ok(()),
            }
        }
        let (info, kept) = (process.info(), process.outputs.borrow().each_ref().map(|output| output.kept()));
        link.send(&Reply::Ok(info)).await?;
        for bytes in kept {
            link.send_part(&bytes).await?;
        }
        Ok(())
    }

    pub async fn follow(&self, mut link: Connection, pid: i32, from: [u64; 2]) -> io::Result<()> {
        let process = match self.get(pid) {
            Ok(process) => process,
            Err(refusal) => return link.send(&Reply::<()>::Err(refusal)).await,
        };
        let cursor = process.add_follower(from);
        let followed = send_progress(&mut link, &process, &cursor).await;
        drop(cursor);
        process.changed.notify_waiters();
        followed
    }

    fn get(&self, pid: i32) -> Reply<Rc<Process>> {
        let found = self.0.borrow().iter().find(|process| process.pid == pid).cloned();
        found.ok_or_else(|| Refusal::new(libc::ESRCH, "the session has no such process"))
    }
}

async fn send_progress(link: &mut Connection, process: &Process, cursor: &Cursor) -> io::Result<()> {
    link.send(&Reply::Ok(())).await?;
    loop {
        let changed = process.changed.notified();
        let has_exited = process.has_exited();
        let mut has_sent = false;
        for which in 0..2 {
            let mut offsets = cursor.get();
            let Some((offset, bytes)) =
                process.outputs.borrow()[which].read_from(offsets[which], PIECE_BYTES)
            else {
                continue;
            };
            link.send(&Progress::Output { is_stderr: which == 1, offset }).await?;
            link.send_part(&bytes).await?;
            offsets[which] = offset + bytes.len() as u64;
            cursor.set(offsets);
            process.changed.notify_waiters();
            has_sent = true;
        }
        if has_sent {
            continue;
        } else if has_exited {
            return link.send(&Progress::Exited(process.info())).await;
        }
        tokio::select! {
            () = changed => {}
            () = link.hung_up() => return Ok(()),
        }
    }
}

//! Reports the changes in a folder, through inotify.

use super::connection::Connection;
use super::files::{place_of, shown};
use super::protocol::{Change, ChangeKind, Refusal, Reply};
use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, InotifyEvent, WatchDescriptor};
use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use tokio::io::Interest;
use walkdir::WalkDir;

const KINDS: [(AddWatchFlags, ChangeKind); 6] = [
    (AddWatchFlags::IN_CREATE, ChangeKind::Create),
    (AddWatchFlags::IN_MOVED_TO, ChangeKind::Create),
    (AddWatchFlags::IN_MODIFY, ChangeKind::Write),
    (AddWatchFlags::IN_DELETE, ChangeKind::Remove),
    (AddWatchFlags::IN_MOVED_FROM, ChangeKind::Rename),
    (AddWatchFlags::IN_ATTRIB, ChangeKind::Chmod),
];

struct Watcher {
    inotify: Inotify,
    folders: HashMap<WatchDescriptor, PathBuf>,
    is_recursive: bool,
}

pub async fn serve(mut link: Connection, path: &str, is_recursive: bool) -> io::Result<()> {
    let mut watcher = match Watcher::new(place_of(path), is_recursive) {
        Ok(watcher) => watcher,
        Err(refusal) => return link.send(&Reply::<()>::Err(refusal)).await,
    };
    let readiness = crate::async_channel::register(watcher.inotify.as_fd().try_clone_to_owned()?)?;
    link.send(&Reply::Ok(())).await?;
    loop {
        let events = tokio::select! {
            events = readiness.async_io(Interest::READABLE, |_| Ok(watcher.inotify.read_events()?)) => events?,
            () = link.hung_up() => return Ok(()),
        };
        for event in events {
            match watcher.changes_of(event) {
                Ok(changes) => {
                    for change in changes {
                        link.send(&Reply::Ok(change)).await?;
                    }
                }
                Err(refusal) => return link.send(&Reply::<Change>::Err(refusal)).await,
            }
        }
    }
}

impl Watcher {
    fn new(root: &Path, is_recursive: bool) -> Reply<Self> {
        let inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK).map_err(name_limit)?;
        let mut watcher = Self { inotify, folders: HashMap::new(), is_recursive };
        watcher.add(root)?;
        if is_recursive {
            watcher.add_beneath(root)?;
        }
        Ok(watcher)
    }

    fn add(&mut self, folder: &Path) -> Reply<()> {
        let wanted = KINDS.iter().fold(AddWatchFlags::IN_ONLYDIR, |all, (flag, _)| all | *flag);
        self.folders.insert(self.inotify.add_watch(folder, wanted).map_err(name_limit)?, folder.to_owned());
        Ok(())
    }

    /// Gives all that it found.
    fn add_beneath(&mut self, folder: &Path) -> Reply<Vec<PathBuf>> {
        let mut found = Vec::new();
        for entry in WalkDir::new(folder).into_iter().flatten() {
            if entry.file_type().is_dir()
                && let Err(refusal) = self.add(entry.path())
                && refusal.errno == libc::EAGAIN
            {
                return Err(refusal);
            }
            found.push(entry.into_path());
        }
        Ok(found)
    }

    fn changes_of(&mut self, event: InotifyEvent) -> Reply<Vec<Change>> {
        if event.mask.contains(AddWatchFlags::IN_Q_OVERFLOW) {
            return Ok(vec![Change { path: String::new(), kind: ChangeKind::Overflow }]);
        }
        if event.mask.contains(AddWatchFlags::IN_IGNORED) {
            self.folders.remove(&event.wd);
        }
        let kind = KINDS.iter().find(|(flag, _)| event.mask.contains(*flag));
        let (Some(folder), Some(name), Some(&(_, kind))) = (self.folders.get(&event.wd), event.name, kind)
        else {
            return Ok(Vec::new());
        };
        let mut paths = vec![folder.join(name)];
        if self.is_recursive
            && event.mask.contains(AddWatchFlags::IN_ISDIR)
            && matches!(kind, ChangeKind::Create)
        {
            // A new folder can be filled before it is watched.
            let found = self.add_beneath(&paths[0])?;
            paths.extend(found.into_iter().skip(1));
        }
        Ok(paths.iter().map(|path| Change { path: shown(path), kind }).collect())
    }
}

fn name_limit(errno: Errno) -> Refusal {
    match errno {
        Errno::EMFILE | Errno::ENOSPC => {
            Refusal::new(libc::EAGAIN, "a session can have 8 watchers at once, on 1,024 folders in all")
        }
        Errno::ENOSYS => {
            Refusal::new(libc::EPERM, "watching needs inotify, which the session's policy leaves out")
        }
        other => other.into(),
    }
}

//! Opens the folder in which the gateway watches for a new package set. The gateway could not open it by its path.

use crate::config::Config;
use crate::environment::REVISION_LINK;
use crate::settings::PackageWatch;
use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use wire::Fd;

/// The packages' folder, or until that exists the nearest one above it.
pub fn watch(config: &Config) -> (PackageWatch, Option<Fd>) {
    let Some(link) = config.packages_link() else { return (PackageWatch::default(), None) };
    for folder in link.ancestors().skip(1) {
        let opened = File::options().read(true).custom_flags(libc::O_PATH | libc::O_DIRECTORY).open(folder);
        if let (Ok(file), Ok(rest)) = (opened, link.strip_prefix(folder))
            && let Ok(found) = file.metadata()
        {
            let watch = PackageWatch {
                // Read before the set, so that a switch between the two is still noticed.
                target: link.read_link().ok(),
                revision: link.with_file_name(REVISION_LINK).read_link().ok(),
                set: config.package_set(),
                link: rest.to_owned(),
                folder_id: (found.dev(), found.ino()),
            };
            return (watch, Some(Fd::new(file)));
        }
    }
    (PackageWatch::default(), None)
}

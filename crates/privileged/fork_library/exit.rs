//! Ends a fork without running the destructors of the template's libraries. With pandas there are about a hundred,
//! and each writes to a page that must first be copied.

use crate::_exit;
use core::ffi::{c_int, c_void};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// The start of `struct dl_phdr_info`.
#[repr(C)]
struct LibraryInfo {
    _layout: [usize; 4],
    /// How many libraries the process has ever loaded.
    adds: u64,
}

type Visit = extern "C" fn(&LibraryInfo, usize, &mut u64) -> c_int;

unsafe extern "C" {
    fn dl_iterate_phdr(visit: Visit, count: &mut u64) -> c_int;
    fn __cxa_atexit(
        handler: extern "C" fn(*mut c_void),
        argument: *mut c_void,
        library: *mut c_void,
    ) -> c_int;
    fn fflush(stream: *mut c_void) -> c_int;
    safe fn exit(code: c_int) -> !;
}

static LOADED_BY_TEMPLATE: AtomicU64 = AtomicU64::new(0);
static MAY_SKIP: AtomicBool = AtomicBool::new(false);

/// Exit handlers run newest first, so the one registered here comes after the job's and before the template's.
pub fn mark_end_of_template() {
    LOADED_BY_TEMPLATE.store(libraries_loaded(), Ordering::Relaxed);
    // SAFETY: this library is never unloaded. If the call fails, every destructor runs.
    unsafe { __cxa_atexit(skip_the_rest, null_mut(), null_mut()) };
}

/// Exits with 0. If the job has loaded a library of its own, that is an ordinary `exit`.
#[unsafe(no_mangle)]
pub extern "C" fn cordon_exit() -> ! {
    MAY_SKIP.store(true, Ordering::Relaxed);
    exit(0)
}

extern "C" fn skip_the_rest(_: *mut c_void) {
    if MAY_SKIP.load(Ordering::Relaxed) && libraries_loaded() == LOADED_BY_TEMPLATE.load(Ordering::Relaxed) {
        // SAFETY: the null pointer stands for every stream.
        unsafe { fflush(null_mut()) };
        _exit(0);
    }
}

fn libraries_loaded() -> u64 {
    extern "C" fn read_first(library: &LibraryInfo, _: usize, count: &mut u64) -> c_int {
        *count = library.adds;
        1
    }
    let mut count = 0;
    // SAFETY: `read_first` has the signature that the C library calls it with.
    unsafe { dl_iterate_phdr(read_first, &mut count) };
    count
}

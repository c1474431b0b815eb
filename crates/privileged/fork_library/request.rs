//! What a cell's PID 1 and a template's fork say to each other: `ForkRequest` in `src/cell/build.rs`, and
//! `LauncherEvent` in `src/cell/launcher.rs`. Both are JSON, in which a descriptor is an index into those that came
//! with the message.

use crate::job::{StepFailed, check};
use core::ffi::{CStr, c_char, c_int};

unsafe extern "C" {
    fn recvmsg(socket: c_int, message: *mut MessageHeader, flags: c_int) -> isize;
    fn sendmsg(socket: c_int, message: *const MessageHeader, flags: c_int) -> isize;
    safe fn strerror(errno: c_int) -> *const c_char;
}

const MOST_TEXT_BYTES: usize = 1024;
const MOST_DESCRIPTORS: usize = 32;
const SOL_SOCKET: c_int = 1;
const SCM_RIGHTS: c_int = 1;
const MSG_CTRUNC: c_int = 0x8;
const MSG_TRUNC: c_int = 0x20;
const MSG_NOSIGNAL: c_int = 0x4000;

/// `struct iovec`.
#[repr(C)]
struct Part(*const u8, usize);

/// `struct msghdr`.
#[repr(C)]
struct MessageHeader {
    address: usize,
    address_bytes: u32,
    parts: *const Part,
    part_count: usize,
    control: *mut Rights,
    control_bytes: usize,
    flags: c_int,
}

impl MessageHeader {
    fn new(parts: &[Part], control: *mut Rights, control_bytes: usize) -> Self {
        let (parts, part_count) = (parts.as_ptr(), parts.len());
        Self { address: 0, address_bytes: 0, parts, part_count, control, control_bytes, flags: 0 }
    }
}

/// A `struct cmsghdr` for `SCM_RIGHTS`, and its data.
#[repr(C)]
struct Rights {
    bytes: usize,
    level: c_int,
    kind: c_int,
    descriptors: [c_int; MOST_DESCRIPTORS],
}

impl Rights {
    const HEADER_BYTES: usize = core::mem::offset_of!(Self, descriptors);
    const NONE: Self =
        Self { bytes: Self::HEADER_BYTES, level: SOL_SOCKET, kind: SCM_RIGHTS, descriptors: [0; _] };
}

/// A field that is missing or malformed ends the process, since the layer that it stands for would be left out.
pub struct Request {
    text: [u8; MOST_TEXT_BYTES],
    text_bytes: usize,
    rights: Rights,
}

impl Request {
    pub const EMPTY: Self = Self { text: [0; _], text_bytes: 0, rights: Rights::NONE };

    /// Takes the next request. False if the channel has closed, or a part of the request was lost.
    pub fn receive(&mut self, channel: c_int) -> bool {
        self.rights.bytes = Rights::HEADER_BYTES;
        let parts = [Part(self.text.as_mut_ptr(), self.text.len())];
        let mut header = MessageHeader::new(&parts, &mut self.rights, size_of::<Rights>());
        // SAFETY: the header points to buffers of the sizes that it gives.
        let received = unsafe { recvmsg(channel, &mut header, 0) };
        self.text_bytes = received.max(0) as usize;
        received > 0 && header.flags & (MSG_TRUNC | MSG_CTRUNC) == 0
    }

    pub fn all_descriptors(&self) -> &[c_int] {
        &self.rights.descriptors[..(self.rights.bytes - Rights::HEADER_BYTES) / size_of::<c_int>()]
    }

    /// A string, which holds no escape.
    pub fn text(&self, name: &str) -> &[u8] {
        self.after_name(name).split(|byte| *byte == b'"').nth(1).unwrap()
    }

    pub fn number(&self, name: &str) -> u32 {
        self.numbers(name).next().unwrap()
    }

    pub fn descriptor(&self, name: &str) -> c_int {
        self.descriptors(name).next().unwrap()
    }

    /// Those of a list, or of a field that may be null.
    pub fn descriptors(&self, name: &str) -> impl Iterator<Item = c_int> {
        self.numbers(name).map(|index| self.all_descriptors()[index as usize])
    }

    fn numbers(&self, name: &str) -> impl Iterator<Item = u32> {
        // The next quotation mark begins the next field's name.
        let value = self.after_name(name).split(|byte| *byte == b'"').next().unwrap();
        let words = value.split(|byte| !byte.is_ascii_digit()).filter(|digits| !digits.is_empty());
        words.map(|digits| digits.iter().fold(0, |number, digit| number * 10 + u32::from(digit - b'0')))
    }

    fn after_name(&self, name: &str) -> &[u8] {
        let text = &self.text[..self.text_bytes];
        let mut rests = (0..text.len()).map(|start| &text[start..]);
        rests
            .find_map(|rest| rest.strip_prefix(b"\"")?.strip_prefix(name.as_bytes())?.strip_prefix(b"\":"))
            .unwrap()
    }
}

pub fn report_confined(init: c_int, seccomp_listener: Option<c_int>) -> Result<(), StepFailed> {
    let index = if seccomp_listener.is_some() { "0" } else { "null" };
    send(init, [br#"{"Confined":{"seccomp_listener":"#, index.as_bytes(), b"}}"], seccomp_listener)
}

pub fn report_failure(init: c_int, StepFailed { step, errno }: StepFailed) {
    // SAFETY: `strerror` gives a NUL-terminated string, which lasts until its next call.
    let cause = unsafe { CStr::from_ptr(strerror(errno)) }.to_bytes();
    // If this fails too, PID 1 sees its channel close.
    let _ = send(init, [br#"{"Failed":"cannot "#, step.as_bytes(), b": ", cause, br#""}"#], None);
}

fn send<const N: usize>(init: c_int, texts: [&[u8]; N], attached: Option<c_int>) -> Result<(), StepFailed> {
    let parts = texts.map(|text| Part(text.as_ptr(), text.len()));
    let mut rights = Rights::NONE;
    if let Some(descriptor) = attached {
        rights.descriptors[0] = descriptor;
        rights.bytes += size_of::<c_int>();
    }
    let control_bytes = rights.bytes;
    let header = MessageHeader::new(&parts, &mut rights, control_bytes);
    // SAFETY: the header points to buffers of the sizes that it gives.
    check(unsafe { sendmsg(init, &header, MSG_NOSIGNAL) } as c_int, "report to the cell").map(drop)
}

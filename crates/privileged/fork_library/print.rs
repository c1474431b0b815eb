//! A `print` that makes one write where CPython's makes one for each argument, space and line end.
//!
//! A job's stdout has no buffer, so that a kill loses nothing, and each write is therefore a system call. Only calls
//! that can run none of the job's own code take the short way, so nothing else tells the two functions apart.
//! All of this is in CPython's stable ABI.

use core::ffi::{c_char, c_int, c_void};
use core::mem::MaybeUninit;
use core::ptr::null_mut;

type Object = *mut c_void;

/// `PyMethodDef`.
#[repr(C)]
struct Definition {
    name: *const c_char,
    function: unsafe extern "C" fn(Object, Object, Object) -> Object,
    flags: c_int,
    doc: *const c_char,
}

const METH_VARARGS_AND_KEYWORDS: c_int = 0x1 | 0x2;

unsafe extern "C" {
    static PyUnicode_Type: c_void;
    static PyLong_Type: c_void;
    static PyFloat_Type: c_void;
    static PyExc_ValueError: Object;
    fn Py_BuildValue(format: *const c_char, ...) -> Object;
    fn Py_DecRef(object: Object);
    fn PyCFunction_NewEx(definition: *mut Definition, owner: Object, module: Object) -> Object;
    fn PyErr_Clear();
    fn PyErr_ExceptionMatches(kind: Object) -> c_int;
    fn PyObject_Call(function: Object, args: Object, keywords: Object) -> Object;
    fn PyObject_CallFunctionObjArgs(function: Object, ...) -> Object;
    fn PyObject_GetAttr(object: Object, name: Object) -> Object;
    fn PyObject_RichCompareBool(left: Object, right: Object, operator: c_int) -> c_int;
    fn PyObject_Type(object: Object) -> Object;
    fn PySys_GetObject(name: *const c_char) -> Object;
    fn PyTuple_GetItem(tuple: Object, index: isize) -> Object;
    fn PyTuple_Size(tuple: Object) -> isize;
    fn PyUnicode_Format(format: Object, args: Object) -> Object;
}

const PY_EQ: c_int = 2;

/// The objects that `cordon_fork.py` keeps alive for the new function.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Parts {
    original_print: Object,
    /// The module `builtins`, and its name.
    builtins: Object,
    module_name: Object,
    /// The original `sys.stdout`, the word "write", and that method of it.
    stdout: Object,
    write_name: Object,
    write: Object,
    /// A tuple that has, for each number of arguments, the `%` format of a whole line.
    formats: Object,
    doc: *const c_char,
}

static mut PARTS: Option<Parts> = None;
static mut DEFINITION: MaybeUninit<Definition> = MaybeUninit::uninit();

/// Gives the new function.
///
/// # Safety
/// The caller holds the interpreter's lock, calls this once, and keeps the parts alive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cordon_make_print(parts: &Parts) -> Object {
    let definition = Definition {
        name: c"print".as_ptr(),
        function: print,
        flags: METH_VARARGS_AND_KEYWORDS,
        doc: parts.doc,
    };
    // SAFETY: nothing reads either static before this returns.
    unsafe {
        PARTS = Some(*parts);
        DEFINITION = MaybeUninit::new(definition);
        PyCFunction_NewEx((&raw mut DEFINITION).cast(), parts.builtins, parts.module_name)
    }
}

unsafe extern "C" fn print(_builtins: Object, args: Object, keywords: Object) -> Object {
    // SAFETY: the interpreter calls this with its lock held, a tuple, and a dictionary or null. Each new reference
    // is released or returned, and `Py_DecRef` accepts null.
    unsafe {
        let parts = PARTS.unwrap();
        if keywords.is_null() && is_plain(&parts, args) {
            let line = PyUnicode_Format(PyTuple_GetItem(parts.formats, PyTuple_Size(args)), args);
            let mut written = null_mut();
            if !line.is_null() {
                written = PyObject_CallFunctionObjArgs(parts.write, line, null_mut::<c_void>());
            }
            Py_DecRef(line);
            Py_DecRef(written);
            if !written.is_null() {
                return Py_BuildValue(c"".as_ptr()); // None
            }
            // After a ValueError, as for text that cannot be encoded, nothing has been written. The original then
            // writes what comes before the fault, and raises the same error.
            if PyErr_ExceptionMatches(PyExc_ValueError) == 0 {
                return null_mut();
            }
            PyErr_Clear();
        }
        PyObject_Call(parts.original_print, args, keywords)
    }
}

/// Whether the arguments are a few strings and numbers, and `sys.stdout.write` is still the original.
///
/// # Safety
/// The caller holds the interpreter's lock, and `args` is a tuple.
unsafe fn is_plain(parts: &Parts, args: Object) -> bool {
    // SAFETY: each new reference is released, and an object keeps its type alive.
    unsafe {
        let count = PyTuple_Size(args);
        if count >= PyTuple_Size(parts.formats) || PySys_GetObject(c"stdout".as_ptr()) != parts.stdout {
            return false;
        }
        let kind_of = |object| {
            let kind = PyObject_Type(object);
            Py_DecRef(kind);
            kind.cast_const()
        };
        let plain_kinds = [&raw const PyUnicode_Type, &raw const PyLong_Type, &raw const PyFloat_Type];
        if !(0..count).all(|index| plain_kinds.contains(&kind_of(PyTuple_GetItem(args, index)))) {
            return false;
        }
        let write = PyObject_GetAttr(parts.stdout, parts.write_name);
        if write.is_null() {
            PyErr_Clear();
            return false;
        }
        let is_original = kind_of(write) == kind_of(parts.write)
            && PyObject_RichCompareBool(write, parts.write, PY_EQ) == 1;
        Py_DecRef(write);
        is_original
    }
}

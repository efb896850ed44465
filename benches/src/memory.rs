//! Counts the bytes that a structure asks the allocator for.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};
use std::time::Duration;

pub struct Counting;

/// Off while anything is timed, so that counting slows no one.
static COUNTING: AtomicBool = AtomicBool::new(false);
static LIVE: AtomicIsize = AtomicIsize::new(0);

fn count(bytes: isize) {
    if COUNTING.load(Relaxed) {
        LIVE.fetch_add(bytes, Relaxed);
    }
}

#[allow(unsafe_code)]
// SAFETY: every call goes to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.realloc(pointer, layout, size) }
    }
}

/// What `make` gives, and the bytes that it keeps allocated.
pub fn kept_by<R>(make: impl FnOnce() -> R) -> (R, f64) {
    settle();
    LIVE.store(0, Relaxed);
    COUNTING.store(true, Relaxed);
    let made = make();
    settle();
    COUNTING.store(false, Relaxed);
    (made, LIVE.load(Relaxed) as f64)
}

/// Waits until no other thread is freeing memory, as larder's reaper does after a drop.
pub fn settle() {
    let was_counting = COUNTING.swap(true, Relaxed);
    loop {
        let before = LIVE.load(Relaxed);
        std::thread::sleep(Duration::from_millis(30));
        if LIVE.load(Relaxed) == before {
            break;
        }
    }
    COUNTING.store(was_counting, Relaxed);
}

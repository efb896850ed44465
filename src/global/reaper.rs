//! One thread for the process that frees old versions, so that no reader has to.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};

use once_cell::sync::Lazy;
use parking_lot::{Condvar, Mutex};

type Garbage = Box<dyn Send>;

/// Locked only to push or pop. It has room from the start, so that a push does not allocate.
static QUEUE: Mutex<VecDeque<Garbage>> = Mutex::new(VecDeque::new());
static WAKE: Condvar = Condvar::new();

static RUNNING: Lazy<bool> = Lazy::new(|| {
    QUEUE.lock().reserve(256);
    std::thread::Builder::new().name("larder-reaper".into()).spawn(reap).is_ok()
});

/// Starts the thread, so that the first reader to need it does not.
pub(super) fn start() {
    Lazy::force(&RUNNING);
}

/// Drops `garbage` on the reaper's thread; or here, where no thread can be had.
pub(super) fn dispose(garbage: Garbage) {
    if *RUNNING {
        QUEUE.lock().push_back(garbage);
        WAKE.notify_one();
    }
}

fn reap() {
    loop {
        let mut queue = QUEUE.lock();
        WAKE.wait_while(&mut queue, |queue| queue.is_empty());
        let garbage = queue.pop_front();
        drop(queue);
        // A row's `Drop` may panic; the hook has reported it, and the other rows still need freeing.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(garbage)));
    }
}

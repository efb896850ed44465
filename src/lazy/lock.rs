//! A read-write lock whose readers on different cores share no cache line.
//!
//! A reader takes its own thread's stripe, and a writer takes them all. Each stripe also remembers
//! the latest hits, for the next writer to tell the eviction order, so a hit excludes no one.

use std::cell::{Cell, UnsafeCell};
use std::sync::PoisonError;
#[cfg(not(test))]
use std::sync::RwLock;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

// The crate's own tests run under shuttle, which explores the orders in which threads take locks.
#[cfg(test)]
use shuttle::sync::RwLock;

const MOST_STRIPES: usize = 16;
/// Of more hits than this between two writes, the earliest go untold.
const HITS: usize = 1024;

pub(super) struct Striped<S> {
    /// A power of two of them.
    stripes: Box<[Stripe]>,
    state: UnsafeCell<S>,
}

#[repr(C, align(128))]
struct Stripe {
    lock: RwLock<()>,
    last_reader: AtomicUsize,
    hits: Hits,
}

/// Threads that share a stripe may overwrite each other's hits, which costs only precision. Writers
/// read it under the lock, so no ordering is needed.
#[repr(C)]
pub(super) struct Hits {
    count: AtomicUsize,
    slots: [AtomicU32; HITS],
}

impl Hits {
    #[inline(always)]
    pub(super) fn note(&self, slot: u32) {
        let count = self.count.load(Relaxed);
        self.slots[count % HITS].store(slot, Relaxed);
        self.count.store(count.wrapping_add(1), Relaxed);
    }

    fn drain(&self, mut tell: impl FnMut(u32)) {
        let count = self.count.load(Relaxed);
        (count.saturating_sub(HITS)..count)
            .for_each(|at| tell(self.slots[at % HITS].load(Relaxed)));
        self.count.store(0, Relaxed);
    }
}

#[allow(unsafe_code)]
// SAFETY: as for `RwLock`: readers share `&S` between threads, and a writer has `&mut S` on any.
unsafe impl<S: Send + Sync> Sync for Striped<S> {}

thread_local! {
    /// Picks this thread's stripe. Its address tells the thread from others.
    static CHOICE: Cell<usize> = const { Cell::new(0) };
}

impl Stripe {
    /// A thread that keeps meeting another here moves on, so busy threads end up apart.
    #[cold]
    fn meet(&self, thread: usize) {
        self.last_reader.store(thread, Relaxed);
        if fastrand::u8(..8) == 0 {
            CHOICE.set(fastrand::usize(..));
        }
    }
}

#[allow(unsafe_code)]
impl<S> Striped<S> {
    pub(super) fn new(state: S) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let hits = || Hits { count: 0.into(), slots: std::array::from_fn(|_| 0.into()) };
        let stripes = (0..cores.next_power_of_two().min(MOST_STRIPES)).map(|_| Stripe {
            lock: RwLock::new(()),
            last_reader: 0.into(),
            hits: hits(),
        });
        Self { stripes: stripes.collect(), state: state.into() }
    }

    #[inline(always)]
    pub(super) fn read<R>(&self, work: impl FnOnce(&S, &Hits) -> R) -> R {
        let (choice, thread) = CHOICE.with(|choice| (choice.get(), choice.as_ptr().addr()));
        let stripe = &self.stripes[choice & (self.stripes.len() - 1)];
        if stripe.last_reader.load(Relaxed) != thread {
            stripe.meet(thread);
        }
        let _guard = stripe.lock.read().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: a writer holds every stripe, so there is none while this one is held.
        work(unsafe { &*self.state.get() }, &stripe.hits)
    }

    /// `hit` is first given each slot that was read since the last write.
    pub(super) fn write<R>(
        &self,
        mut hit: impl FnMut(&mut S, u32),
        work: impl FnOnce(&mut S) -> R,
    ) -> R {
        // Writers lock in one order, so they cannot deadlock.
        fn holding<R>(stripes: &[Stripe], work: impl FnOnce() -> R) -> R {
            let Some((first, rest)) = stripes.split_first() else { return work() };
            let _guard = first.lock.write().unwrap_or_else(PoisonError::into_inner);
            holding(rest, work)
        }
        holding(&self.stripes, || {
            // SAFETY: every stripe is held for writing, so no other reference to the state exists.
            let state = unsafe { &mut *self.state.get() };
            self.stripes.iter().for_each(|stripe| stripe.hits.drain(|slot| hit(state, slot)));
            work(state)
        })
    }
}

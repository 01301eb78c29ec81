//! One call's threads, its progress, and the way to stop it.

use std::ops::Range;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::{Error, Result};

const WATCH_EVERY: Duration = Duration::from_millis(50);
/// Progress is summed in fixed point.
const WHOLE: f64 = 1e15;

/// Told the share of the work that is done; answers whether to go on.
pub type Watcher<'a> = &'a (dyn Fn(f64) -> bool + Sync);

/// The thread pool lasts for one `map`. So a fork has no pool to inherit, and one caller's long
/// build never holds up another's queries.
pub struct CallContext<'a> {
    threads: usize,
    watcher: Watcher<'a>,
    /// Only this thread calls the watcher, because only it receives Python's signals.
    caller: ThreadId,
    started: Instant,
    watches: AtomicU64,
    done: AtomicU64,
    stopped: AtomicBool,
}

impl<'a> CallContext<'a> {
    pub fn new(threads: usize, watcher: Watcher<'a>) -> Self {
        Self {
            threads: threads.max(1),
            watcher,
            caller: thread::current().id(),
            started: Instant::now(),
            watches: AtomicU64::new(0),
            done: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
        }
    }

    pub fn unwatched(threads: usize) -> Self {
        Self::new(threads, &|_| true)
    }

    pub fn threads(&self) -> usize {
        self.threads
    }

    pub fn advance(&self, share: f64) {
        self.done.fetch_add((share * WHOLE) as u64, Relaxed);
    }

    /// Long loops call this every few milliseconds at most.
    pub fn check(&self) -> Result<()> {
        if thread::current().id() == self.caller {
            let due = self.started.elapsed().div_duration_f64(WATCH_EVERY) as u64;
            if self.watches.swap(due, Relaxed) < due
                && !self.stopped.load(Relaxed)
                && !(self.watcher)(self.done.load(Relaxed) as f64 / WHOLE)
            {
                self.stopped.store(true, Relaxed);
            }
        }
        if self.stopped.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Cuts `0..len` into runs of `least..=most` items that share out evenly over the threads.
    pub fn split(&self, len: usize, least: usize, most: usize) -> Vec<Range<usize>> {
        let pieces = len.div_ceil(most).next_multiple_of(self.threads).max(1);
        let size = len.div_ceil(pieces).max(least).max(1);
        (0..len).step_by(size).map(|start| start..len.min(start + size)).collect()
    }

    /// Does the jobs in parallel and returns their results in order.
    pub fn map<J: Send, T: Send>(
        &self,
        jobs: Vec<J>,
        work: impl Fn(J) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let work = |job| self.check().and_then(|()| work(job));
        let threads = self.threads.min(jobs.len());
        let pool = (threads > 1).then(|| rayon::ThreadPoolBuilder::new().num_threads(threads));
        // Where the system refuses more threads, the caller does the work.
        let Some(Ok(pool)) = pool.map(rayon::ThreadPoolBuilder::build) else {
            return jobs.into_iter().map(work).collect();
        };
        let (sender, receiver) = channel();
        let outcome = pool.in_place_scope(|scope| {
            scope.spawn(move |_| {
                let _ = sender.send(jobs.into_par_iter().with_max_len(1).map(work).collect());
            });
            loop {
                match receiver.recv_timeout(WATCH_EVERY) {
                    Err(RecvTimeoutError::Timeout) => drop(self.check()),
                    outcome => return outcome,
                }
            }
        });
        // The scope has already passed on any panic that could have dropped the sender.
        outcome.unwrap_or_else(|error| resume_unwind(Box::new(error)))
    }
}

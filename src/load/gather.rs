//! Collects the rows of a load.

use super::LoadContext;
use crate::error::{Error, ErrorKind, Result};
use crate::store::Rows;

/// Collects a load's rows, reporting progress and heeding cancellation as it goes.
pub(crate) struct Gatherer<'a, T> {
    context: &'a LoadContext,
    rows: Rows<T>,
}

impl<'a, T> Gatherer<'a, T> {
    const REPORT_EVERY: usize = 8192;

    pub(crate) fn new(context: &'a LoadContext) -> Self {
        Self { context, rows: Rows::new() }
    }

    /// The number of the row that comes next, from 1.
    pub(crate) fn number(&self) -> usize {
        self.rows.len() + 1
    }

    #[inline]
    pub(crate) fn push(&mut self, row: T) -> Result<()> {
        if self.context.is_cancelled() {
            return Err(Error::new(ErrorKind::Stopped, "the load was cancelled"));
        }
        self.rows.push(row);
        if self.rows.len().is_multiple_of(Self::REPORT_EVERY) {
            self.context.advance(Self::REPORT_EVERY as u64);
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Rows<T> {
        self.context.advance((self.rows.len() % Self::REPORT_EVERY) as u64);
        self.rows
    }
}

//! Refuses a wait that could never end: that of a load for itself, however indirectly.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Error, ErrorKind, Result};

/// A load, with the loads that it is waiting for.
#[derive(Default)]
pub(super) struct Node(Mutex<Vec<Arc<Node>>>);

tokio::task_local! {
    /// The loads whose code is running: one, or all that share a query.
    pub(super) static RUNNING: Vec<Arc<Node>>;
}

/// Held to add an edge, so that two loads cannot close a cycle unseen by adding one each.
static GRAPH: Mutex<()> = Mutex::new(());

/// That the running load waits for another, until it is dropped.
pub(super) struct Edge(Vec<Arc<Node>>, Arc<Node>);

pub(super) fn wait_for(target: &Arc<Node>) -> Result<Edge> {
    let running = RUNNING.try_with(Vec::clone).unwrap_or_default();
    if !running.is_empty() {
        let _graph = GRAPH.lock();
        let (mut ahead, mut seen) = (vec![Arc::clone(target)], HashSet::new());
        while let Some(node) = ahead.pop() {
            if running.iter().any(|own| Arc::ptr_eq(own, &node)) {
                return Err(Error::new(
                    ErrorKind::Cycle,
                    "a load asked for its own key, itself or through other loads",
                ));
            } else if seen.insert(Arc::as_ptr(&node)) {
                ahead.extend(node.0.lock().iter().cloned());
            }
        }
        running.iter().for_each(|own| own.0.lock().push(Arc::clone(target)));
    }
    Ok(Edge(running, Arc::clone(target)))
}

impl Drop for Edge {
    fn drop(&mut self) {
        for own in &self.0 {
            let mut awaited = own.0.lock();
            if let Some(at) = awaited.iter().position(|node| Arc::ptr_eq(node, &self.1)) {
                awaited.swap_remove(at);
            }
        }
    }
}

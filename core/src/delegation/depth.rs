//! How often a task has been handed on. Sidecars keep the count, so an agent has no header to drop.

use std::{collections::BTreeMap, fmt, str::FromStr, time::Duration};

/// Carries a [`Lineage`] from one sidecar to the next, as `2` or `2/3`.
pub const DEPTH_HEADER: &str = "remit-delegation-depth";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lineage {
    pub depth: u8,
    /// The least `maxDepth` of the agents that the task has passed.
    pub limit: Option<u8>,
}

impl fmt::Display for Lineage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.depth)?;
        self.limit.iter().try_for_each(|limit| write!(f, "/{limit}"))
    }
}

impl FromStr for Lineage {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (depth, limit) =
            text.split_once('/').map_or((text, None), |(depth, limit)| (depth, Some(limit)));
        Ok(Self { depth: depth.parse()?, limit: limit.map(str::parse).transpose()? })
    }
}

/// The tasks that a pod is working on for others. Times are on the pod's monotonic clock.
#[derive(Debug, Default)]
pub struct Tasks(BTreeMap<Lineage, Alike>);

#[derive(Debug, Default)]
struct Alike {
    open: usize,
    /// Until when work on those that were answered may be going on.
    until: Duration,
}

impl Tasks {
    pub fn begin(&mut self, lineage: Lineage) {
        self.0.entry(lineage).or_default().open += 1;
    }

    /// The task's request is over, and the task counts until `until`.
    pub fn end(&mut self, lineage: Lineage, until: Duration) {
        if let Some(alike) = self.0.get_mut(&lineage) {
            *alike = Alike { open: alike.open.saturating_sub(1), until: alike.until.max(until) };
        }
    }

    /// Nothing tells which task a call serves, so it is as deep as the deepest, with the fewest steps left of any.
    pub fn lineage(&mut self, now: Duration) -> Lineage {
        self.0.retain(|_, alike| alike.open > 0 || now < alike.until);
        let depth = self.0.keys().map(|task| task.depth).max().unwrap_or_default();
        let left = self.0.keys().filter_map(|task| Some(task.limit?.saturating_sub(task.depth)));
        Lineage { depth, limit: left.min().map(|left| depth.saturating_add(left)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_tasks_count_as_the_deepest_and_the_tightest() {
        let (mut tasks, at) = (Tasks::default(), Duration::from_secs);
        let [shallow, deep] = ["1/2", "3"].map(|text| text.parse::<Lineage>().unwrap());
        [shallow, deep, deep].into_iter().for_each(|task| tasks.begin(task));
        assert_eq!(tasks.lineage(at(0)).to_string(), "3/4");
        tasks.end(deep, at(10));
        assert_eq!(tasks.lineage(at(20)).to_string(), "3/4", "one of the two is still open");
        tasks.end(deep, at(30));
        assert_eq!(tasks.lineage(at(29)).to_string(), "3/4");
        assert_eq!(tasks.lineage(at(30)).to_string(), "1/2");
        tasks.end(shallow, at(30));
        assert_eq!(tasks.lineage(at(30)).to_string(), "0");
        for bad in ["", "-1", "256", "1/", "1/2/3", "1, 0"] {
            assert!(bad.parse::<Lineage>().is_err(), "{bad}");
        }
    }
}

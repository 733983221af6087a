//! Limits on what guests take of the host.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Clones draw on the same amount.
#[derive(Clone)]
pub struct Quota {
    left: Arc<AtomicU64>,
    when_used_up: &'static str,
}

/// A part of a quota, given back when dropped.
pub struct Share {
    quota: Quota,
    size: u64,
}

impl Quota {
    pub fn new(amount: u64, when_used_up: &'static str) -> Self {
        Self { left: Arc::new(amount.into()), when_used_up }
    }

    pub fn take(&self, size: u64) -> Result<Share, &'static str> {
        let mut share = Share { quota: self.clone(), size: 0 };
        share.resize(size).map(|()| share)
    }
}

impl Share {
    /// Changes nothing if it fails.
    pub fn resize(&mut self, size: u64) -> Result<(), &'static str> {
        let after = |left: u64| (left + self.size).checked_sub(size);
        self.quota.left.fetch_update(Relaxed, Relaxed, after).or(Err(self.quota.when_used_up))?;
        self.size = size;
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.quota.left.fetch_add(self.size, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_never_add_up_to_more_than_the_quota() {
        let quota = Quota::new(10, "full");
        let (mut first, second) = (quota.take(4).unwrap(), quota.take(5).unwrap());
        assert_eq!(first.resize(6), Err("full"));
        assert!(quota.take(2).is_err());
        drop(second);
        assert_eq!(first.resize(10), Ok(()));
    }
}

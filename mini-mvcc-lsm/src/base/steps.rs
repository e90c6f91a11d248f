//! Counting steps, for the unit tests of how work grows. Other builds count nothing.

/// Marks one step of a search, or one entry looked at.
#[inline(always)]
pub(crate) fn count_step() {
    #[cfg(test)]
    STEPS.set(STEPS.get() + 1);
}

#[cfg(test)]
thread_local!(pub(crate) static STEPS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });

/// Asserts that the job which `set_up` returns takes at most `ratio` times the steps at a size of
/// 10,000 that it takes at 1,000.
#[cfg(test)]
#[track_caller]
pub(crate) fn assert_growth<F: FnOnce()>(ratio: u64, set_up: impl Fn(u64) -> F) {
    let [small, large] = [1000, 10_000].map(|size| {
        let job = set_up(size);
        let before = STEPS.get();
        job();
        STEPS.get() - before
    });
    assert!(small > 0, "the job takes no step that is counted");
    assert!(large <= ratio * small, "{small} steps became {large}");
}

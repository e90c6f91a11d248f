//! The figures that are reported of each case.

use super::measure::Outcome;

pub struct Metric {
    pub column: &'static str,
    pub of: fn(&Outcome) -> f64,
    /// The file and the title of its plot, if it has one.
    pub plot: Option<(&'static str, &'static str)>,
}

pub const METRICS: &[Metric] = &[
    Metric { column: "Writes, k/s", of: |o| o.thousand_writes_a_second, plot: None },
    Metric {
        column: "Write amp",
        of: |o| o.write_amplification,
        plot: Some(("write-amplification", "Write amplification: bytes written a user byte")),
    },
    Metric {
        column: "Read amp",
        of: |o| o.read_amplification,
        plot: Some(("read-amplification", "Read amplification: sorted runs under load")),
    },
    Metric { column: "Blocks a get", of: |o| o.blocks_a_get, plot: None },
    Metric { column: "Blocks a seek", of: |o| o.blocks_a_seek, plot: None },
    Metric {
        column: "Space amp",
        of: |o| o.space_amplification,
        plot: Some(("space-amplification", "Space amplification: disk size against live rows")),
    },
    Metric { column: "Peak space amp", of: |o| o.peak_space_amplification, plot: None },
    Metric {
        column: "Compaction, MB/s",
        of: |o| o.compaction_mb_a_second,
        plot: Some(("compaction-speed", "Compaction speed: MB read and written a second")),
    },
    Metric {
        column: "Dropped, k",
        of: |o| o.versions_dropped as f64 / 1e3,
        plot: Some(("versions-dropped", "Versions dropped, thousands")),
    },
    Metric {
        column: "Stalled, s",
        of: |o| o.stalled_seconds,
        plot: Some(("time-stalled", "Time that the writer was stalled, seconds")),
    },
];

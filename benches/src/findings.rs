//! Single figures, each held against its target.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::output::{figure, print, save_json, table, verdict};
use crate::system::hardware;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtMost(f64),
    Below(f64),
    AtLeast(f64),
}

impl Target {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtMost(limit) => value <= limit,
            Self::Below(limit) => value < limit,
            Self::AtLeast(limit) => value >= limit,
        }
    }
}

#[derive(Debug, Serialize)]
struct Finding {
    what: String,
    value: f64,
    /// Written right after a figure, so it starts with a space if it needs one.
    unit: &'static str,
    target: Option<Target>,
    met: Option<bool>,
}

impl Finding {
    fn cells(&self) -> Vec<String> {
        let unit = self.unit;
        let target = self.target.map_or_else(String::new, |target| match target {
            Target::AtMost(limit) => format!("≤ {limit}{unit}"),
            Target::Below(limit) => format!("< {limit}{unit}"),
            Target::AtLeast(limit) => format!("≥ {limit}{unit}"),
        });
        vec![self.what.clone(), figure(self.value) + unit, target, verdict(self.met)]
    }
}

#[derive(Debug, Default)]
pub struct Findings(Vec<Finding>);

impl Findings {
    /// Adds a figure that has no target.
    pub fn note(&mut self, what: impl Into<String>, value: f64, unit: &'static str) {
        self.add(Finding { what: what.into(), value, unit, target: None, met: None });
    }

    pub fn judge(
        &mut self,
        what: impl Into<String>,
        value: f64,
        unit: &'static str,
        target: Target,
    ) {
        let met = Some(target.is_met_by(value));
        self.add(Finding { what: what.into(), value, unit, target: Some(target), met });
    }

    fn add(&mut self, finding: Finding) {
        eprintln!("{}: {}{}", finding.what, figure(finding.value), finding.unit);
        self.0.push(finding);
    }

    /// Prints the table, and saves it with the `settings` if there is a path.
    pub fn publish(&self, settings: &impl Serialize, json: Option<&Path>) -> Result<()> {
        let (settings, hardware) = (serde_json::to_value(settings)?, hardware()?);
        let rows: Vec<_> = self.0.iter().map(Finding::cells).collect();
        print(&table(&["Measurement", "Figure", "Target", ""], 1, &rows))?;
        print(&format!("Settings: `{settings}`.\nHardware: {hardware}."))?;
        let all =
            serde_json::json!({ "settings": settings, "hardware": hardware, "findings": self.0 });
        json.map_or(Ok(()), |path| save_json(path, &all))
    }
}

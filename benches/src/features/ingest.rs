//! `ingest` against batches of the same sorted rows. Both end with the rows durable in tables.

use anyhow::Result;

use super::Bench;
use crate::engines::Setup;
use crate::engines::ours::Ours;
use crate::findings::{Findings, Target};
use crate::steps;
use crate::timing::{Tally, medians, time};

pub fn run(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let data = bench.data(bench.args.rows);
    let rate = |load: &dyn Fn(&Ours) -> Result<()>| {
        bench.with_db(Setup::default(), |engine| {
            let ((), elapsed) = time(|| load(engine))?;
            steps::verify_all(engine, &data, 0)?;
            Ok(Tally { ops: data.rows(), elapsed }.rate())
        })
    };
    let by_batches = |engine: &Ours| {
        steps::write_batches(engine, &data, data.sorted(), 0)?;
        Ok(engine.db.flush()?)
    };
    let by_ingest =
        |engine: &Ours| steps::ingest(&engine.db, &data, data.sorted().map(|slot| (slot, 0)));
    let [batches, ingest] =
        medians(bench.args.rounds, || Ok([rate(&by_batches)?, rate(&by_ingest)?]))?;
    findings.note("sorted rows by buffered batches and a flush", batches, " k/s");
    findings.note("sorted rows by `ingest`", ingest, " k/s");
    findings.judge(
        "speed of `ingest` against batches",
        ingest / batches,
        "×",
        Target::AtLeast(3.0),
    );
    Ok(())
}

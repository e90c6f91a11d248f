//! A salvaged copy is sound, and owns up to every answer that it gets wrong.

use mini_mvcc_lsm::{Db, Keyspace, Loss, SalvageReport};

use super::names;
use super::victim::{Case, Harm};
use crate::harness::{Context, DB, Outcome, bail, ensure, rows_of};
use crate::sim::{DEFAULT, keys};

/// Returns how many answers lay outside every reported loss.
pub fn check(case: &Case) -> Outcome<usize> {
    let (disk, options) = case.boot();
    let report = options.salvage(DB, "/salvaged")?;
    ensure!(case.is_untouched_on(&disk), "the original changed");
    let copy = options.open("/salvaged")?;
    let problems = copy.verify()?.problems;
    ensure!(problems.is_empty(), "the copy has {problems:?}");
    ensure!(copy.latest_ts() == report.latest_ts, "the copy ends at {}", copy.latest_ts());

    if case.is_in_value_file() {
        check_lost_values(case, &report)?;
    } else {
        check_blame(case, &report)?;
    }
    if case.has_manifest() {
        check_names(case, &copy, &report)?;
    }
    let check = |keyspace: &Keyspace| {
        if case.has_manifest() || keyspace.name() == DEFAULT {
            check_answers(case, keyspace, &report).during(keyspace.name())
        } else {
            check_nameless(case, keyspace).map(|()| 0)
        }
    };
    copy.keyspaces().iter().map(check).sum()
}

/// A table of versions belongs to one keyspace. A log or the manifest may have held anything, and
/// commit times decide what had expired in any keyspace.
fn check_blame(case: &Case, report: &SalvageReport) -> Outcome {
    let is_table = case.damage.file.extension().is_some_and(|extension| extension == "sst");
    let losses: Vec<_> = report.losses.iter().filter(|loss| !loss.keys.is_empty()).collect();
    for loss in &losses {
        let is_of_times = case.victim.workload.has_deadlines() && loss.first_ts == 0;
        let is_right = loss.keyspace.is_some() == (is_table && !is_of_times)
            && loss.keyspace == losses[0].keyspace;
        ensure!(is_right, "the blame is wrong in {losses:?}");
    }
    Ok(())
}

/// Each loss is one version of one key, whose value was hit.
fn check_lost_values(case: &Case, report: &SalvageReport) -> Outcome {
    for loss in &report.losses {
        let lost = Vec::from_iter(keys().filter(|key| loss.keys.contains(key)));
        let (Some(name), [key]) = (&loss.keyspace, &lost[..]) else {
            bail!("{loss:?} is too wide")
        };
        ensure!(loss.first_ts == loss.last_ts, "{loss:?} is too long");
        ensure!(names(&loss.cause, &case.damage.file), "{loss:?} does not name the damage");
        // The model lacks a value that had expired by its own commit.
        let value = case.victim.model.rows_at(name, loss.first_ts).get(key);
        ensure!(value.is_none_or(|value| case.may_have_hit(value)), "{loss:?} lies elsewhere");
    }
    Ok(())
}

/// No keyspace is missing, and a dropped one is back only if the drop is among the losses.
fn check_names(case: &Case, copy: &Db, report: &SalvageReport) -> Outcome {
    let model = &case.victim.model;
    let living = model.living_at(model.acknowledged);
    ensure!(
        living.iter().all(|it| copy.find_keyspace(&it.name).is_some()),
        "one of {living:?} is gone"
    );
    for keyspace in copy.keyspaces() {
        let identity = model.identity(keyspace.name());
        let dropped_at = identity.since;
        let covers = |loss: &Loss| {
            loss.keyspace.is_none() && (loss.first_ts..=loss.last_ts).contains(&dropped_at)
        };
        let is_lost = report.losses.iter().any(covers) || dropped_at > case.accountable_ts();
        let may_be_back = is_lost && !case.victim.closed;
        ensure!(living.contains(&identity) || may_be_back, "{keyspace:?} is back");
    }
    Ok(())
}

/// Without the manifest a keyspace loses its name, but takes in no rows of another.
fn check_nameless(case: &Case, keyspace: &Keyspace) -> Outcome {
    let (model, rows) = (&case.victim.model, rows_of(keyspace.scan(..))?);
    let held_them_all = |name: &str| {
        rows.iter().all(|(key, value)| {
            (0..=model.acknowledged).any(|ts| model.rows_at(name, ts).get(key) == Some(value))
        })
    };
    let mut others = model.settings().keyspaces.keys().filter(|it| it.name != DEFAULT);
    ensure!(others.any(|it| held_them_all(&it.name)), "{keyspace:?} holds {rows:?}");
    Ok(())
}

fn check_answers(case: &Case, copy: &Keyspace, report: &SalvageReport) -> Outcome<usize> {
    let (model, name, has_manifest) = (&case.victim.model, copy.name(), case.has_manifest());
    let identity = model.at(copy.oldest_ts()).identity(name);
    let last = match case.damage.harm {
        // A log that is cut between two records shows no sign of it.
        Harm::CutTo(_) => report.latest_ts.clamp(case.accountable_ts(), model.acknowledged),
        _ => model.acknowledged,
    };
    let pinned = model.settings().pins_on(&identity).map(|(_, ts)| ts).filter(|_| has_manifest);
    let mut vouched_for = 0;
    for ts in (copy.oldest_ts()..=last).chain(pinned) {
        let rows = rows_of(copy.snapshot_at(ts.min(report.latest_ts))?.scan(..))?;
        for key in keys() {
            let value_at = |ts| model.rows_at(name, ts).get(&key);
            let since = (0..ts).rfind(|&earlier| {
                let (before, after) = (&model.at(earlier).contents, model.at(earlier + 1));
                let unless_written = before
                    .version(name, &key)
                    .filter(|(_, deadline)| deadline.is_none_or(|deadline| deadline > after.time));
                unless_written != after.contents.version(name, &key)
            });
            let covers = |loss: &Loss| {
                loss.keyspace.as_ref().is_none_or(|lost| lost == name)
                    && loss.keys.contains(&key)
                    && loss.first_ts <= ts
                    && since < Some(loss.last_ts)
            };
            if report.losses.iter().any(covers) {
                // Stale, but never made up.
                let was_written = |value| (0..=ts).any(|ts| value_at(ts) == Some(value));
                ensure!(
                    rows.get(&key).is_none_or(was_written) || !has_manifest,
                    "{key} at {ts} was never written"
                );
            } else {
                let losses = &report.losses;
                ensure!(
                    rows.get(&key) == value_at(ts),
                    "{key} at {ts} is wrong, outside {losses:?}"
                );
                vouched_for += 1;
            }
        }
    }
    let keeps_history = copy.oldest_ts() <= model.retained_from(&identity);
    ensure!(keeps_history || !has_manifest, "history was dropped");
    Ok(vouched_for)
}

//! Ranges with tickets, searched for the highest ticket that overlaps a range.
//!
//! It is an interval tree: a treap in the order of the ranges' starts, in which each node knows how
//! far the ranges beneath it reach and which tickets they have.

use std::cmp::Ordering;
use std::sync::Arc;

use super::ticket::Ticket;
use crate::base::range::KeyRange;
use crate::base::steps::count_step;

/// No two ranges in it have both the same start and the same ticket.
#[derive(Default)]
pub(super) struct IntervalTree(Option<Box<Node>>);

struct Node {
    range: Arc<KeyRange>,
    ticket: Ticket,
    /// Random, and no lower than any beneath it, which keeps the tree shallow.
    priority: u64,
    left: IntervalTree,
    right: IntervalTree,
    /// Of this node and those beneath it: the range that ends last, and the extreme tickets.
    furthest: Arc<KeyRange>,
    min_ticket: Ticket,
    max_ticket: Ticket,
}

impl IntervalTree {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn insert(&mut self, range: KeyRange, ticket: Ticket) {
        let (left, right) = std::mem::take(self).split((range.start(), ticket));
        let range = Arc::new(range);
        let node = Node {
            furthest: range.clone(),
            range,
            ticket,
            priority: fastrand::u64(..),
            left: Self(None),
            right: Self(None),
            min_ticket: ticket,
            max_ticket: ticket,
        };
        *self = left.join(Self(Some(Box::new(node)))).join(right);
    }

    pub(super) fn remove(&mut self, range: &KeyRange, ticket: Ticket) {
        let Some(mut node) = self.0.take() else { return };
        match (range.start(), ticket).cmp(&node.position()) {
            Ordering::Less => node.left.remove(range, ticket),
            Ordering::Greater => node.right.remove(range, ticket),
            Ordering::Equal => return *self = node.left.join(node.right),
        }
        *self = node.summarized();
    }

    /// The highest ticket below `before` that overlaps `range` and `counts`, or `best` if that is
    /// higher.
    pub(super) fn newest(
        &self,
        range: &KeyRange,
        before: Ticket,
        mut best: Option<Ticket>,
        counts: &impl Fn(Ticket) -> bool,
    ) -> Option<Ticket> {
        let Some(node) = &self.0 else { return best };
        count_step();
        if node.min_ticket >= before
            || Some(node.max_ticket) <= best
            || !node.furthest.ends_after(range.start())
        {
            return best;
        }
        if !range.ends_after(node.range.start()) {
            return node.left.newest(range, before, best, counts);
        }
        // The side with the higher tickets goes first, and then mostly rules the other out.
        let mut sides = [&node.left, &node.right];
        sides.sort_by_key(|side| side.0.as_ref().map(|side| side.max_ticket));
        best = sides[1].newest(range, before, best, counts);
        if node.ticket < before
            && Some(node.ticket) > best
            && node.range.ends_after(range.start())
            && counts(node.ticket)
        {
            best = Some(node.ticket);
        }
        sides[0].newest(range, before, best, counts)
    }

    /// The nodes before `position`, and the rest.
    fn split(self, position: (&[u8], Ticket)) -> (Self, Self) {
        let Some(mut node) = self.0 else { return (Self(None), Self(None)) };
        if node.position() < position {
            let (middle, right) = std::mem::take(&mut node.right).split(position);
            node.right = middle;
            (node.summarized(), right)
        } else {
            let (left, middle) = std::mem::take(&mut node.left).split(position);
            node.left = middle;
            (left, node.summarized())
        }
    }

    /// Every node of `right` has to come after every node of this tree.
    fn join(self, right: Self) -> Self {
        match (self.0, right.0) {
            (Some(mut left), Some(right)) if left.priority >= right.priority => {
                left.right = std::mem::take(&mut left.right).join(Self(Some(right)));
                left.summarized()
            }
            (left @ Some(_), Some(mut right)) => {
                right.left = Self(left).join(std::mem::take(&mut right.left));
                right.summarized()
            }
            (left, right) => Self(left.or(right)),
        }
    }
}

impl Node {
    fn position(&self) -> (&[u8], Ticket) {
        (self.range.start(), self.ticket)
    }

    /// Brings what it knows of the nodes beneath it up to date.
    fn summarized(mut self: Box<Self>) -> IntervalTree {
        let (mut furthest, mut min, mut max) = (&self.range, self.ticket, self.ticket);
        for child in self.left.0.iter().chain(&self.right.0) {
            if furthest.end().is_some_and(|end| child.furthest.ends_after(end)) {
                furthest = &child.furthest;
            }
            (min, max) = (min.min(child.min_ticket), max.max(child.max_ticket));
        }
        (self.furthest, self.min_ticket, self.max_ticket) = (furthest.clone(), min, max);
        IntervalTree(Some(self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn search_agrees_with_trying_every_range() {
        let mut rng = fastrand::Rng::with_seed(1);
        let draw = |rng: &mut fastrand::Rng| {
            let start = rng.u8(..60);
            KeyRange {
                start: vec![start],
                end: (rng.u8(..20) > 0).then(|| vec![start + rng.u8(1..6)]),
            }
        };
        let (mut tree, mut all) = (IntervalTree::default(), Vec::new());
        for ticket in 0..5000 {
            all.push((draw(&mut rng), ticket));
            tree.insert(all[all.len() - 1].0.clone(), ticket);
            if all.len() > 40 {
                let (range, ticket) = all.swap_remove(rng.usize(..all.len()));
                tree.remove(&range, ticket);
            }
            let (wanted, before) = (draw(&mut rng), (ticket + 1).saturating_sub(rng.u64(..30)));
            let counts = |ticket| ticket % 5 > 0;
            let overlapping =
                all.iter().filter(|(range, _)| !range.intersection(&wanted).is_empty());
            let expected =
                overlapping.map(|entry| entry.1).filter(|&t| t < before && counts(t)).max();
            assert_eq!(tree.newest(&wanted, before, None, &counts), expected);
        }
    }
}

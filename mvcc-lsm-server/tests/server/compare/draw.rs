//! Random requests on a few keys, many of them wrong.

use bytes::Bytes;
use fastrand::Rng;
use prost::Message;

use crate::client::bytes;
use crate::etcd::*;

const KEYS: [&str; 8] = ["a", "a\0", "aa", "b", "c", "c/1", "c/2", "d"];

pub struct Draw {
    pub rng: Rng,
    pub latest: Revision,
}

impl Draw {
    pub fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn key(&mut self) -> Bytes {
        if self.one_in(150) { Bytes::new() } else { bytes(self.rng.choice(KEYS).unwrap()) }
    }

    fn keys(&mut self) -> (Bytes, Bytes) {
        match self.rng.u32(..8) {
            0 => (bytes("\0"), bytes("\0")),
            1 => (self.key(), bytes("\0")),
            2 | 3 => (self.key(), self.key()),
            _ => (self.key(), Bytes::new()),
        }
    }

    fn value(&mut self) -> Bytes {
        bytes(&"xyz"[self.rng.usize(..=3)..].repeat(if self.one_in(30) { 3000 } else { 1 }))
    }

    pub fn lease(&mut self) -> LeaseId {
        self.rng.choice([1, 2, 3, -4]).unwrap()
    }

    pub fn revision(&mut self) -> Revision {
        self.latest + 2 - self.rng.i64(0..25)
    }

    fn rare_revision(&mut self, one_in: u32) -> Revision {
        if self.one_in(one_in) { self.revision() } else { 0 }
    }

    pub fn range(&mut self) -> RangeRequest {
        let ((key, range_end), sorts) = (self.keys(), self.one_in(2));
        RangeRequest {
            key,
            range_end,
            limit: self.rng.i64(-3..5),
            revision: self.rare_revision(4),
            sort_order: if sorts { self.rng.i32(0..3) } else { 0 },
            sort_target: if sorts { self.rng.i32(0..5) } else { 0 },
            serializable: self.one_in(3),
            keys_only: self.one_in(5),
            count_only: self.one_in(8),
            min_mod_revision: self.rare_revision(10),
            max_mod_revision: self.rare_revision(10),
            min_create_revision: self.rare_revision(10),
            max_create_revision: self.rare_revision(10),
        }
    }

    /// etcd panics if a transaction keeps the value or the lease of a key that it has deleted.
    pub fn put(&mut self, may_keep: bool) -> PutRequest {
        let [ignore_value, ignore_lease] = [(); 2].map(|()| may_keep && self.one_in(10));
        PutRequest {
            key: self.key(),
            value: if ignore_value && !self.one_in(8) { Bytes::new() } else { self.value() },
            lease: if self.one_in(5) { self.lease() } else { 0 },
            prev_kv: self.one_in(2),
            ignore_value,
            ignore_lease,
        }
    }

    pub fn delete(&mut self) -> DeleteRequest {
        let (key, range_end) = self.keys();
        DeleteRequest { key, range_end, prev_kv: self.one_in(2) }
    }

    pub fn txn(&mut self, depth: u32, may_delete: bool) -> TxnRequest {
        let compare = (0..self.rng.u32(..3)).map(|_| self.compare()).collect();
        let [success, failure] = [(); 2]
            .map(|()| (0..self.rng.u32(..4)).map(|_| self.operation(depth, may_delete)).collect());
        TxnRequest { compare, success, failure }
    }

    fn operation(&mut self, depth: u32, may_delete: bool) -> RequestOp {
        let request = match self.rng.u32(..10) {
            0 | 1 if depth > 0 => {
                Request::Txn(self.txn(depth - 1, may_delete).encode_to_vec().into())
            }
            2 | 3 if may_delete => Request::Delete(self.delete()),
            4..7 => Request::Put(self.put(!may_delete)),
            _ => Request::Range(self.range()),
        };
        RequestOp { request: Some(request) }
    }

    fn compare(&mut self) -> Compare {
        let ((key, range_end), target) = (self.keys(), self.rng.i32(0..5));
        let operand = match if self.one_in(20) { self.rng.i32(0..5) } else { target } {
            0 => Operand::Version(self.rng.i64(0..3)),
            1 => Operand::Create(self.rare_revision(2)),
            2 => Operand::Mod(self.rare_revision(2)),
            3 => Operand::Value(self.value()),
            _ => Operand::Lease(self.rng.i64(0..3)),
        };
        Compare { relation: self.rng.i32(0..4), target, key, operand: Some(operand), range_end }
    }

    pub fn watch(&mut self) -> WatchCreate {
        let (key, range_end) = self.keys();
        WatchCreate {
            key,
            range_end,
            start_revision: self.rare_revision(2).max(0),
            filters: (0..2).filter(|_| self.one_in(6)).collect(),
            prev_kv: self.one_in(2),
            watch_id: if self.one_in(4) { self.rng.i64(0..6) } else { 0 },
            ..WatchCreate::default()
        }
    }
}

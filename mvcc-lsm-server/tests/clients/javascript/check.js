// Checks a new server of one member with the package `etcd3`. The argument is its URL.

import assert from "node:assert/strict";
import { once } from "node:events";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { Etcd3, EtcdLeaseInvalidError, EtcdLockFailedError } from "etcd3";

/** @import { IKeyValue, Watcher } from "etcd3" */

const PATIENCE_MS = 120_000;

const endpoint = process.argv[2];
assert(endpoint, "give the URL of a server as the argument");
const client = new Etcd3({ hosts: endpoint });
after(() => client.close());

// The library reconnects for ever, so a failure could otherwise keep the process alive.
setTimeout(() => {
  console.error("the checks did not end in time");
  process.exit(1);
}, PATIENCE_MS).unref();

/** @type {(key: string, value: string) => Promise<number>} Gives the revision of the write. */
const put = async (key, value) => Number((await client.put(key).value(value)).header.revision);

/** @type {(kv: IKeyValue) => string} */
const pair = (kv) => `${kv.key}=${kv.value}`;

/** @type {(condition: () => boolean) => Promise<void>} */
const until = async (condition) => {
  while (!condition()) await sleep(10);
};

/** @type {(watcher: Watcher) => string[]} Gives a list that grows as events come. */
const record = (watcher) => {
  /** @type {string[]} */
  const events = [];
  watcher.on("data", (response) => {
    for (const { type, kv, prev_kv } of response.events) {
      events.push(`${type} ${pair(kv)}${prev_kv ? ` over ${pair(prev_kv)}` : ""}`);
    }
  });
  return events;
};

test("ranges take a prefix, a limit and a revision", async () => {
  const first = await put("range/a", "1");
  for (const key of ["range/b", "range/c", "range0"]) await put(key, "2");
  assert.equal(pair(await client.put("range/a").value("3").getPrevious()), "range/a=1");
  assert.equal(await client.get("range/a"), "3");
  assert.equal(await client.get("range/none"), null);

  const prefix = () => client.getAll().prefix("range/");
  const page = await prefix().limit(2).exec();
  assert.deepEqual(page.kvs.map(pair), ["range/a=3", "range/b=2"]);
  assert.deepEqual([page.count, page.more], ["3", true]);
  assert.deepEqual(await prefix().revision(first), { "range/a": "1" });
  assert.deepEqual(await prefix().sort("Mod", "Descend").keys(), ["range/a", "range/c", "range/b"]);
  assert.equal(await prefix().count(), 3);
});

test("a delete gives what it removed", async () => {
  await put("delete/a", "1");
  await put("delete/b", "2");
  const removed = await client.delete().prefix("delete/").getPrevious();
  assert.deepEqual(removed.map(pair), ["delete/a=1", "delete/b=2"]);
  assert.equal((await client.delete().prefix("delete/")).deleted, "0");
});

test("a transaction takes one branch", async () => {
  for (const value of ["first", "second"]) {
    const { succeeded, responses } = await client
      .if("txn", "Create", "==", 0)
      .then(client.put("txn").value(value), client.get("txn"))
      .else(client.get("txn"))
      .commit();
    assert.equal(succeeded, value === "first");
    assert.deepEqual(responses.at(-1)?.response_range.kvs.map(pair), ["txn=first"]);
  }
});

test("software transactions lose no increment", async () => {
  await put("counter", "0");
  const increment = () =>
    client.stm({ retries: 10 }).transact(async (txn) => {
      await txn.put("counter").value(Number(await txn.get("counter")) + 1);
    });
  await Promise.all(Array.from({ length: 5 }, increment));
  assert.equal(await client.get("counter"), "5");
});

test("a watch goes from the past into the present", async () => {
  await put("past/a", "1");
  const start = await put("past/a", "2");
  await client.delete().key("past/a");

  const watch = client.watch().prefix("past/").withPreviousKV().startRevision(String(start));
  const watcher = watch.watcher();
  const events = record(watcher);
  await once(watcher, "connected");
  await put("past/b", "3");
  await until(() => events.length >= 3);
  await watcher.cancel();
  assert.deepEqual(events, [
    "Put past/a=2 over past/a=1",
    "Delete past/a= over past/a=2",
    "Put past/b=3",
  ]);
});

test("a cancelled watch leaves the others of its stream", async () => {
  const cancelled = await client.watch().key("live").create();
  const kept = await client.watch().key("live").create();
  const [few, all] = [record(cancelled), record(kept)];
  await put("live", "1");
  await until(() => few.length >= 1);
  await cancelled.cancel();
  await put("live", "2");
  await until(() => all.length >= 2);
  await kept.cancel();
  assert.deepEqual([few, all], [["Put live=1"], ["Put live=1", "Put live=2"]]);
});

test("compacted revisions are refused", async () => {
  const old = await put("compact", "1");
  const floor = await put("compact", "2");
  await client.kv.compact({ revision: floor });

  const compacted = /OUT_OF_RANGE: etcdserver: mvcc: required revision has been compacted/;
  assert.equal(await client.get("compact").revision(floor), "2");
  await assert.rejects(client.get("compact").revision(old).exec(), compacted);
  await assert.rejects(client.kv.compact({ revision: floor }), compacted);

  const watcher = client.watch().key("compact").startRevision(String(old)).watcher();
  assert.match(String(await once(watcher, "error")), /Watcher canceled/);
});

test("a revoked lease takes its keys", async () => {
  const lease = client.lease(600, { autoKeepAlive: false });
  const ID = await lease.grant();
  await lease.put("revoked").value("1");
  const life = await client.leaseClient.leaseTimeToLive({ ID, keys: true });
  assert.deepEqual([life.grantedTTL, life.keys.map(String)], ["600", ["revoked"]]);
  assert.equal((await lease.keepaliveOnce()).TTL, "600");

  await lease.revoke();
  assert.equal(await client.get("revoked"), null);
  assert.equal((await client.leaseClient.leaseTimeToLive({ ID })).TTL, "-1");
  await assert.rejects(client.put("revoked").value("2").lease(ID).exec(), EtcdLeaseInvalidError);
});

test("a lease lasts only while it is kept alive", async () => {
  const seconds = 4;
  const watcher = await client.watch().key("expiring").create();
  const events = record(watcher);
  const lease = client.lease(seconds);
  await lease.put("expiring").value("1");
  await sleep((seconds + 1) * 1000);
  assert.equal(await client.get("expiring"), "1");

  lease.release();
  await until(() => events.length >= 2);
  await watcher.cancel();
  assert.deepEqual(events, ["Put expiring=1", "Delete expiring="]);
});

test("a lock has one holder at a time", async () => {
  const held = await client.lock("lock").acquire();
  await assert.rejects(client.lock("lock").acquire(), EtcdLockFailedError);
  await held.release();
  assert.equal(await client.lock("lock").do(() => "held"), "held");
});

test("the next candidate leads when the first resigns", async () => {
  const election = client.election("office");
  const first = await election.campaign("first").wait();
  const observer = await election.observe();
  const second = election.campaign("second");
  const elected = second.wait();
  await second.proclaim("next");
  assert.equal(await election.leader(), "first");

  await first.resign();
  await elected;
  await until(() => observer.leader() === "next");
  await observer.cancel();
  await second.resign();
  assert.equal(await election.leader(), undefined);
});

test("the only member leads", async () => {
  const { members } = await client.cluster.memberList({});
  const status = await client.maintenance.status();
  assert.deepEqual(
    members.map((member) => [member.ID, member.clientURLs]),
    [[status.leader, [endpoint]]],
  );
  assert.match(status.version, /^3\./);
});

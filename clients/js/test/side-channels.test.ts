/** What a collector can see of a sync, other than its reports, does not depend on the values. */

import assert from "node:assert/strict";
import { test } from "node:test";
import type { Device } from "../src/device.js";
import { bucketOf } from "../src/hashes.js";
import { Client, type Store } from "../src/index.js";
import type { MetricPlan } from "../src/plan.js";
import { activityOf, ONE, packed, sumOf, unpacked } from "../src/sums.js";
import { bulletinAt, memoryStore, Network, timeAt, URL, VECTORS } from "./support.js";

const [, , study] = VECTORS.studies;
const { plan } = study;
const WORDS = 4;
const wordsPlan = plan.plans[WORDS] as MetricPlan;
const { user } = study.devices.find(({ metric }) => metric === WORDS) as { user: string };
const word = (item: number, weight = 1) => sumOf({ item, spelling: [item % 256], share: 0 }, weight);

/** Returns the length of all that a sync reads from its store. The draws are fixed, and the reports are left out. */
async function sizesRead(items: number, bulletin: object, isWeightless = false): Promise<number[]> {
  const [network, inner, sizes] = [new Network(), memoryStore(), [] as number[]];
  const store: Store = {
    update: (change, durable) =>
      inner.update((stored) => {
        sizes.push(JSON.stringify({ ...(stored as Device), outbox: 0, hasSpent: 0 }).length);
        return change(stored);
      }, durable),
  };
  let days = 0;
  const client = new Client({ plan, url: URL, store, user, clock: () => timeAt(plan, days) });
  for (days = 0.5; days < 3; days += 1) {
    for (let item = 0; item < items; item += 1) await client.record({ screen: `${days}`.repeat(item + 1), ms: 1 });
  }
  await inner.update((stored) => {
    const own = (stored as Device).active.filter(({ metric }) => metric === String(WORDS));
    for (const active of isWeightless ? own : []) active.tables = [packed([], wordsPlan, 0n)];
    return stored;
  }, false);
  [network.bulletin, sizes.length] = [bulletin, 0];
  assert.equal(await client.sync(), "sent");
  return sizes;
}

for (const [name, bulletin] of Object.entries({
  "a respondent": bulletinAt(plan, 3.5, [1, 2, 3], { pace: 1e15 }),
  "a voter": bulletinAt(plan, 3.5, [1, 2, 3], { voter_hazard: 0.8, voters_since: 1 }),
  "a device whose clock is put right": bulletinAt(plan, 2.5, [1, 2], { pace: 1e15 }),
})) {
  test(`${name} handles as many bytes with many long items as with one, or none`, async () => {
    const sizes = await sizesRead(1, bulletin);
    assert.deepEqual(await sizesRead(100, bulletin), sizes);
    assert.deepEqual(await sizesRead(1, bulletin, true), sizes);
  });
}

test("the randomizer and the local test are given as many entries for any table", () => {
  const tables = [[], [word(1, 0)], [word(1)], Array.from({ length: 3000 }, (_, item) => word(item))];
  const shapes = tables.map((sums) => {
    const { items } = activityOf([packed(sums, wordsPlan, 0n)], wordsPlan);
    return items.map(({ spelling }) => spelling.length).join();
  });
  assert.equal(new Set(shapes).size, 1);
});

test("merging keeps each bucket's weight, and each item's on average", () => {
  const sums = Array.from({ length: 300 }, (_, item) => word(item, item < 150 ? 1 : 3));
  const bucketWeights = (some: typeof sums) => {
    const weights = new Array<number>(32).fill(0);
    for (const { item, weight } of some) (weights[bucketOf(item, 7n, 32)] as number) += weight / ONE;
    return weights;
  };
  let lightShare = 0;
  for (let repeat = 0; repeat < 200; repeat += 1) {
    const kept = unpacked(packed(sums, wordsPlan, 7n), wordsPlan);
    assert.deepEqual(bucketWeights(kept), bucketWeights(sums));
    assert.ok(kept.every(({ item, spelling }) => spelling[0] === item % 256));
    lightShare += kept.reduce((sum, { item, weight }) => sum + (item < 150 ? weight / ONE : 0), 0) / 600 / 200;
  }
  // The draws cannot be seeded. A repeat's share is a sum over 32 buckets, each below 0.06 of the weight. By
  // Hoeffding's bound the mean of 200 is this far off less than once in 10^8 times.
  assert.ok(Math.abs(lightShare - 0.25) < 0.06, `${lightShare}`);
});

test("a sync does not wait for a queue of events before it sends, and does before it ends", async () => {
  const [network, inner] = [new Network(), memoryStore()];
  let [updates, updatesBeforeSending] = [0, 0];
  const store: Store = {
    async update(change, durable) {
      await new Promise(setImmediate);
      updates += 1;
      updatesBeforeSending += Number(!network.received.length);
      await inner.update(change, durable);
    },
  };
  const [{ plan }] = VECTORS.studies;
  const client = new Client({ plan, url: URL, store, clock: () => timeAt(plan, 0.5) });
  network.bulletin = bulletinAt(plan, 0.5, []);
  for (let event = 0; event < 500; event += 1) client.record(true);
  assert.equal(await client.sync(), "sent");
  assert.ok(updatesBeforeSending < 50 && updates > 500, `${updatesBeforeSending} of ${updates}`);
});

/** Takes a client through steps of docs/device-vectors.json, and holds it to what they say that it sends. */

import assert from "node:assert/strict";
import { createCipheriv, createHash, createHmac } from "node:crypto";
import { Client, type Store } from "../src/index.js";
import type { Draw } from "../src/randomizers.js";
import { Network, type Study, URL, VECTORS } from "./support.js";

/** By the devices that a release recorded, as in tests/support/releases.py. */
export const STEPS_LIVED = 6;

function keyedDraws(fingerprint: string, user: string, epoch: number): Draw {
  return (purpose) => {
    const label = `ldpstream/1/${fingerprint}/${purpose}/${epoch}`;
    const key = createHmac("sha256", Buffer.from(VECTORS.key, "hex")).update(label).digest();
    const digest = createHash("sha256").update(user).digest().subarray(0, 16);
    return Number(createCipheriv("aes-256-ecb", key, null).update(digest).readBigUInt64LE() >> 11n);
  };
}

export async function live({ plan, steps }: Study, device: Study["devices"][0], store: Store, from = 0, to = Infinity) {
  const [{ fingerprint }, { user, clock_error, metric, sent }] = [plan, device];
  class KeyedClient extends Client {
    protected override drawsIn = (epoch: number) => keyedDraws(fingerprint, user, epoch);
  }
  const network = new Network();
  const ids = new Set([user]);
  for (const [place, { time, events, bulletin }] of [...steps.entries()].slice(from, to)) {
    const shipped = steps.slice(0, place + 1).reduce((latest, step) => step.plan ?? latest, plan);
    const client = new KeyedClient({ plan: shipped, url: URL, store, user, clock: () => time + clock_error });
    for (const [event, weight] of events) await client.record(event, weight);
    network.bulletin = bulletin;
    if (bulletin) await client.sync();
    const expected = sent[place]?.map((report) => ({ fingerprint, user, metric, ...report }));
    const received = network.received.splice(0);
    for (const report of plan.unlinked ? received : []) {
      assert.ok(!ids.has(report.user), "an id is used twice");
      ids.add(report.user);
      report.user = user;
    }
    assert.deepEqual(received, expected, `${user}, step ${place}`);
  }
}

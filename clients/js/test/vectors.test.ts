import assert from "node:assert/strict";
import { createCipheriv, createHash, createHmac } from "node:crypto";
import { test } from "node:test";
import { Client } from "../src/index.js";
import type { Draw } from "../src/randomizers.js";
import { memoryStore, Network, URL, VECTORS } from "./support.js";

function keyedDraws(fingerprint: string, user: string, epoch: number): Draw {
  return (purpose) => {
    const label = `ldpstream/1/${fingerprint}/${purpose}/${epoch}`;
    const key = createHmac("sha256", Buffer.from(VECTORS.key, "hex")).update(label).digest();
    const digest = createHash("sha256").update(user).digest().subarray(0, 16);
    return Number(createCipheriv("aes-256-ecb", key, null).update(digest).readBigUInt64LE() >> 11n);
  };
}

for (const { name, plan, steps, devices } of VECTORS.studies) {
  test(`the vectors of "${name}"`, async () => {
    const { fingerprint } = plan;
    for (const { user, clock_error, metric, sent } of devices) {
      class KeyedClient extends Client {
        protected override drawsIn = (epoch: number) => keyedDraws(fingerprint, user, epoch);
      }
      const [network, store] = [new Network(), memoryStore()];
      for (const [place, { time, events, bulletin }] of steps.entries()) {
        const client = new KeyedClient({ plan, url: URL, store, user, clock: () => time + clock_error });
        for (const [event, weight] of events) await client.record(event, weight);
        network.bulletin = bulletin;
        if (bulletin) await client.sync();
        const expected = sent[place]?.map((report) => ({ fingerprint, user, metric, ...report }));
        assert.deepEqual(network.received.splice(0), expected, `${user}, step ${place}`);
      }
    }
  });
}

import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { mock, test } from "node:test";
import type { Device } from "../src/device.js";
import { fileStore } from "../src/file-store.js";
import { Client, type ClientOptions, type Store } from "../src/index.js";
import { bulletinAt, folder, memoryStore, Network, timeAt, URL, VECTORS } from "./support.js";

const [{ plan }] = VECTORS.studies;

function clientAt(days: number, store: Store, options: Partial<ClientOptions> = {}): Client {
  return new Client({ plan, url: URL, store, user: "1", clock: () => timeAt(plan, days), ...options });
}

async function stored(store: Store): Promise<Device> {
  let device: unknown;
  await store.update((found) => {
    device = found;
  }, false);
  return device as Device;
}

test("a disabled device drops what is waiting, makes no request after a restart, and keeps its accounts", async () => {
  const [network, store] = [new Network(), memoryStore()];
  await clientAt(0.5, store).record(true);
  await clientAt(1.5, store).record(true);
  [network.bulletin, network.dropsReplies] = [bulletinAt(plan, 1.5, [1], { pace: 1e15 }), true];
  assert.equal(await clientAt(1.5, store).sync(), "retry");
  assert.ok(network.received.splice(0).some((report) => "estimate" in report));

  assert.equal(await clientAt(1.5, store).setEnabled(false), true);
  await clientAt(1.5, store).record(true);
  const { active, outbox, hasSpent } = await stored(store);
  assert.deepEqual([active, outbox, hasSpent], [[], [], true]);
  const { requests } = network;
  assert.deepEqual([await clientAt(1.5, store).sync(), network.requests], ["disabled", requests]);

  assert.equal(await clientAt(1.5, store).setEnabled(true), true);
  await clientAt(0.5, store).record(false);
  [network.bulletin, network.dropsReplies] = [bulletinAt(plan, 2.5, [1, 2], { pace: 1e15 }), false];
  assert.equal(await clientAt(2.5, store).sync(), "sent");
  assert.deepEqual(
    network.received.map(({ kind, epoch, estimate }) => [kind, epoch, estimate]),
    [["turn", 2, undefined]],
  );
});

test("a voter's memory is dropped, and it votes again when it is back", async () => {
  const [network, store] = [new Network(), memoryStore()];
  const live = async (epoch: number) => {
    await clientAt(epoch - 0.5, store).record(true);
    network.bulletin = bulletinAt(plan, epoch + 0.5, [epoch], { voter_hazard: 0.8, voters_since: 1 });
    await clientAt(epoch + 0.5, store).sync();
  };
  await live(1);
  assert.notEqual((await stored(store)).memory, "");
  await clientAt(1.5, store).setEnabled(false);
  assert.equal((await stored(store)).memory, "");
  await clientAt(1.5, store).setEnabled(true);
  await live(2);
  assert.ok(network.received.at(-1)?.vote !== undefined);
});

test("a client that begins disabled stores and sends nothing until it has consent", async (context) => {
  const [network, root] = [new Network(), folder(context)];
  const store = fileStore(join(root, "state", "device"));
  const client = clientAt(0.5, store, { enabled: false });
  network.bulletin = bulletinAt(plan, 0.5, []);
  await client.record(true);
  assert.deepEqual([await client.sync(), await client.setEnabled(false)], ["disabled", true]);
  assert.deepEqual([fs.readdirSync(root), network.requests], [[], 0]);
  client.record(true);
  await client.setEnabled(true);
  assert.equal(await client.sync(), "idle");
  await client.record(true);
  assert.equal(await client.sync(), "sent");
  assert.throws(() => clientAt(0, store, { enabled: "false" as never }), /true or false/);
});

test("a refusal before any event lasts, and one that cannot be stored is still followed", async () => {
  const store = memoryStore();
  await clientAt(0.5, store).setEnabled(false);
  assert.equal(await clientAt(0.5, store).sync(), "disabled");
  const client = clientAt(0.5, { update: () => Promise.reject(new Error("quota")) }, { log: () => {} });
  assert.deepEqual([await client.setEnabled(false), await client.sync()], [false, "disabled"]);
});

test("a report that is ready is not sent if another tab disables the device first", async () => {
  const [network, store] = [new Network(), memoryStore()];
  await clientAt(0.5, store).record(true);
  network.bulletin = bulletinAt(plan, 1.5, [1]);
  mock.method(globalThis, "setTimeout", (wake: () => void) => clientAt(1.5, store).setEnabled(false).then(wake));
  assert.deepEqual([await clientAt(1.5, store).sync(), network.received], ["disabled", []]);
});

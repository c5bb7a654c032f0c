import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { mock, type TestContext, test } from "node:test";
import { promisify } from "node:util";
import { gzipSync } from "node:zlib";
import type { Device, Report } from "../src/device.js";
import { fileStore } from "../src/file-store.js";
import { Client, type ClientOptions } from "../src/index.js";
import { ONE, unpacked } from "../src/sums.js";
import { bulletinAt, folder, memoryStore, Network, type Study, timeAt, URL, VECTORS } from "./support.js";

const [{ plan, steps }, , { plan: metricsPlan }] = VECTORS.studies;
const [first, second] = steps as [Study["steps"][number], Study["steps"][number]];
const BULLETIN = JSON.stringify(second.bulletin).replace('"pace":0.4', '"pace":99');

async function serve(context: TestContext, listener: RequestListener): Promise<string> {
  const server = createServer(listener).listen(0, "127.0.0.1");
  context.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** Returns a client that has an event in epoch 1, which has ended. */
async function due(options: Omit<ClientOptions, "plan">): Promise<Client> {
  await new Client({ plan, clock: () => first.time, ...options }).record(true);
  return new Client({ plan, clock: () => second.time, ...options });
}

test("wrong settings are told apart from passing faults, logged once, and lose no message", async (context) => {
  let [status, reply] = [0, ""];
  const [bodies, logged] = [new Set<string>(), [] as string[]];
  const url = await serve(context, async (request, response) => {
    if (request.method === "GET") return response.end(BULLETIN);
    bodies.add(`${request.headers.authorization} ${(await request.toArray()).join("")}`);
    return response.writeHead(status, { Location: "/elsewhere" }).end(reply);
  });
  const client = await due({ url, token: "sesame", store: memoryStore(), log: (line) => logged.push(line) });
  const early = '{"accepted":0,"refused":[{"index":0,"reason":"not open yet"}]}';
  for (const [code, text, outcome] of [
    [401, "", "unauthorized"],
    [401, "", "unauthorized"],
    [404, "", "wrong-url"],
    [200, "<html>Sign in to the Wi-Fi</html>", "wrong-url"],
    [307, "", "redirected"],
    [503, "", "retry"],
    [403, "", "retry"],
    [200, '{"accep', "retry"],
    [200, early, "retry"],
    [200, '{"accepted":1,"refused":[]}', "sent"],
    [200, "", "idle"],
  ] as const) {
    [status, reply] = [code, text];
    assert.equal(await client.sync(), outcome);
  }
  assert.deepEqual([bodies.size, logged.length], [1, 6]);
  assert.match([...bodies].join(), /^Bearer sesame /);
  assert.doesNotMatch(logged.join(), /sesame/);
});

test("processes that share a file lose no event, and spend once", async (context) => {
  const [path, received] = [join(folder(context), "device"), [] as Report[]];
  const url = await serve(context, async (request, response) => {
    received.push(...JSON.parse((await request.toArray()).join("") || "[]"));
    response.end(request.method === "GET" ? BULLETIN : '{"accepted":1,"refused":[]}');
  });
  const inFourProcesses = (time: number, work: string) => {
    const program = `
      import { Client } from "ldpstream";
      import { fileStore } from "ldpstream/node";
      const client = new Client({ ...JSON.parse(process.argv[1]), store: fileStore(process.argv[2]), clock: () => ${time} });
      ${work}`;
    const words = ["--input-type=module", "--eval", program, JSON.stringify({ plan, url, user: "1" }), path];
    return Promise.all([1, 2, 3, 4].map(() => promisify(execFile)(process.execPath, words)));
  };
  await inFourProcesses(first.time, "for (let n = 0; n < 25; n += 1) await client.record(true);");
  await fileStore(path).update((stored) => {
    const { active, plan } = stored as Device;
    assert.equal(unpacked(active[0]?.tables[0] ?? "", plan)[0]?.weight, 100 * ONE);
  }, true);
  await inFourProcesses(second.time, "await client.sync();");
  assert.equal(new Set(received.map((report) => JSON.stringify(report))).size, 1);
  assert.ok(received[0]?.estimate !== undefined);
});

test("a damaged file stops the device, and a lock that a dead process left does not", async (context) => {
  const path = join(folder(context), "device");
  const url = await serve(context, (_, response) => response.end(BULLETIN));
  fs.mkdirSync(`${path}.lock`);
  fs.utimesSync(`${path}.lock`, 0, 0);
  const client = await due({ url, store: fileStore(path), log: () => {} });
  const whole = fs.readFileSync(path, "utf8");
  assert.equal(fs.statSync(path).mode & 0o777, 0o600);
  for (const damaged of ["", whole.slice(0, 500), whole.replace('"hasSpent":false', '"hasSpent":true')]) {
    fs.writeFileSync(path, damaged);
    await client.record(true);
    assert.deepEqual([await client.sync(), fs.readFileSync(path, "utf8")], ["damaged", damaged]);
  }
});

test("a store that fails sends nothing, and does not reach the application", async (context) => {
  const url = await serve(context, (request, response) => response.end(request.method === "GET" ? BULLETIN : ""));
  const store = { update: () => Promise.reject(new Error("quota")) };
  assert.equal(await (await due({ url, store, log: () => {} })).sync(), "retry");
});

test("what is stored stays bounded", async () => {
  const store = memoryStore();
  for (let day = 0; day < 80; day += 1) {
    await new Client({ plan, url: URL, store, clock: () => first.time + day * 86_400 }).record(true);
  }
  await store.update((stored) => assert.equal((stored as Device).active.length, 65), false);
});

test("the application's mistakes are named", async () => {
  const store = memoryStore();
  const client = new Client({ plan, url: URL, store });
  await assert.rejects(client.record("yes"), /value should be a number or a boolean/);
  await assert.rejects(client.record(1, 0), /weight/);
  await client.record(1);
  const other = new Client({ plan: metricsPlan, url: URL, store });
  await assert.rejects(other.record(1), /needs an event's fields/);
  await assert.rejects(other.record({ version: {} }), /version should be text/);
  await assert.rejects(other.record({ ms: 1 }), /another study/);
  assert.throws(() => new Client({ plan, url: "collector.example", store }), /https:\/\//);
  assert.throws(() => new Client({ plan, url: URL }), /fileStore/);
});

test("the bundle is at most 12 KB gzipped", () => {
  assert.ok(gzipSync(fs.readFileSync("dist/ldpstream.min.js")).length <= 12_000);
});

test("an event with none of the plan's fields is logged once", async () => {
  const logged: string[] = [];
  const log = (line: string) => logged.push(line);
  const client = new Client({ plan: metricsPlan, url: URL, store: memoryStore(), clock: () => first.time, log });
  await client.record({ event: "crash", unused: 1 });
  await client.record({ version: "2.10" });
  assert.equal(logged.length, 0);
  await client.record({ evnt: "crash" });
  await client.record({ evnt: "crash", version: "2.10" });
  assert.equal(logged.length, 1);
  assert.match(String(logged[0]), /none of the plan's fields \(event, ms, screen\)/);
});

for (const daysOff of [60, 4000, -19 / 24]) {
  test(`one bulletin whose time is ${daysOff.toFixed(1)} days off costs no epoch`, async () => {
    const [network, store] = [new Network(), memoryStore()];
    for (let day = 0; day < 6; day += 1) {
      const client = new Client({ plan, url: URL, store, clock: () => timeAt(plan, day + 0.5) });
      await client.record(true);
      const days = day + 0.5 + (day === 2 ? daysOff : 0);
      const open = Array.from({ length: Math.floor(days) }, (_, place) => place + 1).slice(-64);
      network.bulletin = bulletinAt(plan, days, open);
      await client.sync();
    }
    mock.restoreAll();
    const turns = network.received.filter(({ kind }) => kind === "turn").map(({ epoch }) => epoch);
    assert.deepEqual(turns, [1, 2, 3, 4, 5]);
  });
}

test("a cache's age is added to the bulletin's time, and a proxy's refusal is logged once", async (context) => {
  const url = await serve(context, (request, response) => {
    response.writeHead(request.method === "GET" ? 200 : 403, { Age: 19 * 3600 });
    response.end(JSON.stringify(bulletinAt(plan, 0.1, [])));
  });
  const [store, logged] = [memoryStore(), [] as string[]];
  const client = new Client({ plan, url, store, clock: () => timeAt(plan, 0.1 + 19 / 24), log: (m) => logged.push(m) });
  await client.record(true);
  assert.deepEqual([await client.sync(), await client.sync()], ["retry", "retry"]);
  assert.deepEqual(logged, [`ldpstream: Cannot use ${url} for now: HTTP 403.`]);
  await store.update((stored) => assert.equal((stored as Device).clockError, 0), false);
});

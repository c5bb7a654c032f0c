import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Client } from "../src/index.js";
import { type CompiledPlan, type Levels, type MetricPlan, TICKS } from "../src/plan.js";
import { memoryStore, Network, type Study, URL, VECTORS } from "./support.js";

const [{ plan }] = VECTORS.studies;
const { vote, estimate } = plan.plans[0] as MetricPlan & { estimate: Levels };
const DAY = 86_400;

/** Its draw lies between the chances after a yes and after a no, so each 1 that it votes shows a yes. */
class TellingClient extends Client {
  protected override drawsIn = () => () => vote.no_ticks;
}

const amount = fc.constantFrom(0, 0, 0.01, 0.3, 1, 1e15);
const back = fc.constantFrom(0, 0, 1, 1, 1, 2, 3, 70, -2);
const step = fc.record({
  days: fc.constantFrom(1, 1, 1, 0, -1, 3),
  value: fc.constantFrom(0, 1),
  open: fc.array(back, { minLength: 1, maxLength: 3 }),
  voters: fc.constantFrom("same", "same", "same", "same", "new"),
  schedule: fc.record({ pace: fc.constantFrom(0, 0, 0, 0, 1, 1e15), burst: amount, voter_hazard: amount }),
  lies: fc.constantFrom({}, {}, {}, {}, { time: 1 }, { time: 9e15 }, { closed: 99 }, { epoch: 0 }, { open: "?" }),
  drop: fc.boolean(),
  tabs: fc.constantFrom(1, 1, 3),
});

test("no bulletins and no restarts take a device over ε", async () => {
  const spentOn = new Set<string>();
  const property = fc.asyncProperty(fc.nat(), fc.array(step, { minLength: 6, maxLength: 16 }), async (id, script) => {
    const [network, store] = [new Network(), memoryStore()];
    let [days, since] = [0.5, 1];
    const clock = () => plan.epochs.start / 1e6 + days * DAY;
    const log = (line: string) => assert.match(line, /Cannot use http/);
    const restarted = () => new TellingClient({ plan, url: URL, store, user: `${id}`, clock, log });
    for (const each of script) {
      await restarted().record(each.value, 2000);
      const latest = Math.max(1, Math.ceil(days));
      days += each.days;
      const voters_since = since;
      since = each.voters === "new" ? latest : since;
      const schedule = { usual_gap: 1, burst_end: 3, attrition: [], voter_turns: 0, voters_since: since };
      const metrics = [{ voters_since, decision: { schedule: { ...schedule, ...each.schedule } } }];
      const open = each.open.map((back) => ({ epoch: Math.max(0, latest - back), metrics }));
      const agreed = { fingerprint: plan.fingerprint, plans: plan.plan_hashes, closed: 0, time_step: 600 };
      network.bulletin = { ...agreed, epoch: latest + 1, time: Math.max(0, clock()), open, ...each.lies };
      network.dropsReplies = each.drop;
      await Promise.all(Array.from({ length: each.tabs }, () => restarted().sync()));
    }
    const distinct = new Map(network.received.map((report) => [JSON.stringify(report), report]));
    const turns = [...distinct.values()].filter(({ kind }) => kind === "turn");
    const yeses = turns.filter((report) => report.vote === 1).length;
    const estimates = turns.filter((report) => "estimate" in report).length;
    const votes = turns.filter((report) => "vote" in report).length;
    const yesLoss = Math.log((vote.yes_ticks / vote.no_ticks) * ((TICKS - vote.no_ticks) / (TICKS - vote.yes_ticks)));
    const estimateLoss = Math.log(TICKS / estimate.floor_ticks - estimate.levels + 1);
    assert.ok(yeses * yesLoss + estimates * estimateLoss <= plan.epsilon + 1e-12);
    assert.ok(!(votes && estimates));
    assert.equal(new Set(turns.map(({ epoch }) => epoch)).size, turns.length);
    if (yeses) spentOn.add(votes > 3 ? "a yes among many votes" : "a yes");
    if (estimates) spentOn.add("an estimate");
  });
  const relentless = Array.from({ length: 16 }, (_, day) => ({
    days: 1,
    value: day % 2,
    open: [0],
    voters: "same",
    schedule: { pace: day ? 1e15 : 0, burst: 0, voter_hazard: 0.3 },
    lies: {},
    drop: false,
    tabs: 3,
  })) as (typeof step extends fc.Arbitrary<infer Step> ? Step : never)[];
  const examples = Array.from({ length: 10 }, (_, id): [number, typeof relentless] => [id, relentless]);
  await fc.assert(property, { seed: 1, numRuns: 300, examples });
  assert.ok(spentOn.has("a yes among many votes") && spentOn.has("an estimate"));
});

test("a plan that costs more than its ε is refused, however little more", () => {
  const open = (change: (own: MetricPlan & { estimate: Levels }, whole: CompiledPlan) => void) => () => {
    const edited = structuredClone(plan);
    change(edited.plans[0] as MetricPlan & { estimate: Levels }, edited);
    return new Client({ plan: edited, url: URL, store: memoryStore() });
  };
  for (const change of [
    open((own) => Object.assign(own.estimate, { floor_ticks: own.estimate.floor_ticks - 10 })),
    open((own) => Object.assign(own.vote, { no_ticks: own.vote.no_ticks - 10 })),
    open((own) => Object.assign(own.vote, { yes_ticks: TICKS - 1 })),
    open((own) => Object.assign(own.vote, { yes_ticks: 1 })),
    open((own) => Object.assign(own.estimate, { floor_ticks: 0 })),
    open((_, whole) => Object.assign(whole, { epsilon: 0.999999999 })),
    open((_, whole) => Object.assign(whole, { epsilon: null })),
  ]) {
    assert.throws(change, /more than epsilon/);
  }
  assert.throws(
    open((own) => Object.assign(own, { roles: { cohorts: 2 } })),
    /only studies with calibration = "adaptive"/,
  );
  assert.throws(() => new Client({ plan: "plan.json", url: URL }), /ldpstream compile/);
});

test("a device's own noise has the chances of the plan", async () => {
  const { bulletin, time } = VECTORS.studies[0].steps[3] as Study["steps"][number];
  const network = new Network();
  network.bulletin = JSON.parse(JSON.stringify(bulletin).replaceAll('"pace":0.4', '"pace":99'));
  for (let device = 0; device < 1500; device += 1) {
    let now = time - DAY;
    const client = new Client({ plan, url: URL, store: memoryStore(), clock: () => now });
    await client.record(false);
    now = time;
    await client.sync();
  }
  const sent = network.received.flatMap((report) => report.estimate ?? []);
  const share = sent.filter((level) => level > 0).length / sent.length;
  // The draws cannot be seeded. By Hoeffding's bound, 1,000 of them are this far off once in 10^8 times.
  assert.ok(sent.length > 1000);
  assert.ok(Math.abs(share - ((estimate.levels - 1) * estimate.floor_ticks) / TICKS) < 0.1, `${share}`);
});

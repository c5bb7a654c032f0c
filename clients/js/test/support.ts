import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { mock, type TestContext } from "node:test";
import type { Bulletin, Schedule } from "../src/bulletin.js";
import type { Report } from "../src/device.js";
import type { Fields, Scalar, Store } from "../src/index.js";
import type { CompiledPlan } from "../src/plan.js";

export interface Study {
  name: string;
  plan: CompiledPlan;
  steps: { time: number; events: [Scalar | Fields, number][]; bulletin?: Bulletin; plan?: CompiledPlan }[];
  devices: { user: string; clock_error: number; metric: number; sent: Partial<Report>[][] }[];
}

export const VECTORS: { key: string; studies: [Study, Study, Study] } = JSON.parse(
  readFileSync("../../docs/device-vectors.json", "utf8"),
);
export const URL = "http://127.0.0.1:1";

export function folder(context: TestContext): string {
  const path = mkdtempSync(join(tmpdir(), "ldpstream-"));
  context.after(() => rmSync(path, { recursive: true }));
  return path;
}

export const timeAt = (plan: CompiledPlan, days: number) => plan.epochs.start / 1e6 + days * 86_400;

/** Returns the bulletin of a study with daily epochs. It calls nobody, except as `changes` to its schedule say. */
export function bulletinAt(
  plan: CompiledPlan,
  days: number,
  open: number[],
  changes: Partial<Schedule> = {},
): Bulletin {
  const nobody = { usual_gap: 1, pace: 0, burst: 0, burst_end: 0, attrition: [], voter_hazard: 0, voter_turns: 0 };
  const schedule = { ...nobody, voters_since: 0, ...changes };
  const metrics = plan.plans.map(() => ({ voters_since: schedule.voters_since, decision: { schedule } }));
  const agreed = { fingerprint: plan.fingerprint, plans: plan.plan_hashes, closed: 0, time_step: 600 };
  return {
    ...agreed,
    epoch: Math.ceil(days),
    time: timeAt(plan, days),
    open: open.map((epoch) => ({ epoch, metrics })),
  };
}

export function memoryStore(): Store {
  let record: string | undefined;
  return {
    async update(change) {
      record = JSON.stringify(change(record && JSON.parse(record))) ?? record;
    },
  };
}

/** Stands for the network, and takes away the wait that hides an answer's duration. */
export class Network {
  bulletin: unknown;
  dropsReplies = false;
  requests = 0;
  unknownPlans = 0;
  received: Report[] = [];

  constructor() {
    mock.restoreAll();
    mock.method(globalThis, "setTimeout", (wake: () => void) => queueMicrotask(wake));
    mock.method(globalThis, "fetch", async (url: string, { body }: RequestInit) => {
      if (url.endsWith("/unknown-plan")) return Response.json({ counted: ++this.unknownPlans });
      this.requests += 1;
      if (!body) return Response.json(this.bulletin);
      this.received.push(...JSON.parse(String(body)));
      if (this.dropsReplies) throw new TypeError("fetch failed");
      return Response.json({ accepted: 1, refused: [] });
    });
  }
}

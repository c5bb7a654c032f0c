import { readFileSync } from "node:fs";
import { mock } from "node:test";
import type { Bulletin } from "../src/bulletin.js";
import type { Report } from "../src/device.js";
import type { Fields, Scalar, Store } from "../src/index.js";
import type { CompiledPlan } from "../src/plan.js";

export interface Study {
  name: string;
  plan: CompiledPlan;
  steps: { time: number; events: [Scalar | Fields, number][]; bulletin?: Bulletin }[];
  devices: { user: string; clock_error: number; metric: number; sent: Partial<Report>[][] }[];
}

export const VECTORS: { key: string; studies: [Study, Study, Study] } = JSON.parse(
  readFileSync("../../docs/device-vectors.json", "utf8"),
);
export const URL = "http://127.0.0.1:1";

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
  received: Report[] = [];

  constructor() {
    mock.restoreAll();
    mock.method(globalThis, "setTimeout", (wake: () => void) => queueMicrotask(wake));
    mock.method(globalThis, "fetch", async (_: string, { body }: RequestInit) => {
      if (!body) return Response.json(this.bulletin);
      this.received.push(...JSON.parse(String(body)));
      if (this.dropsReplies) throw new TypeError("fetch failed");
      return Response.json({ accepted: 1, refused: [] });
    });
  }
}

/** All that a device must never forget, and what events do to it. turns.ts has what bulletins do. */

import type { Bulletin } from "./bulletin.js";
import { type Edition, editionsOf, metricKey, metricOf } from "./editions.js";
import { firstEightBytes, lotOf, sha256 } from "./hashes.js";
import type { Past } from "./past.js";
import { type Calendar, type CompiledPlan, epochAt, type MetricPlan, TICKS } from "./plan.js";
import type { Draw } from "./randomizers.js";
import { noTurns, type Turns } from "./reserve.js";
import { packed, type Sum, unpacked } from "./sums.js";

export const DEVICE_FORMAT = 2;
export const MOST_OPEN_EPOCHS = 64;
/** Two clocks agree if they are within this many of the collector's steps. A cached bulletin may be one behind. */
const STEPS_OFF = 3;

export interface Report extends Partial<Past> {
  fingerprint: string;
  user: string;
  epoch: number;
  kind: "turn" | "active" | "missed";
  metric: number;
  edition?: number;
  promised?: boolean;
  vote?: number;
  estimate?: number;
  segments?: string[];
}

/** By column, the device's value and the key of that. Release 0.2.0 stored no keys. */
export type Segments = Record<string, { value: string; key?: string }>;

export interface ActiveEpoch {
  epoch: number;
  /** From `metricKey`. */
  metric: string;
  segments: Segments;
  /** One table of sums.ts, or several where a wrong clock had split the epoch. */
  tables: string[];
}

/** Plain JSON, whose size does not depend on the values. */
export interface Device {
  format: number;
  fingerprint: string;
  /** The urls that it has been used with. Release 0.2.0 left them out. */
  collectors?: string[];
  isEnabled: boolean;
  user: string;
  /** That of its latest turn. */
  metric: number;
  /** Kept, since a later release may calibrate another. */
  plan: MetricPlan;
  planHash: string;
  lot: number;
  salt: string;
  turns: Turns;
  /** Whether it has spent its one yes, or its one answer. */
  hasSpent: boolean;
  /** What a voter remembers of its values. */
  memory: string;
  /** The last epoch in which it took its turn, and the last for which it promised one. */
  lastTurn: number;
  promised: number;
  /** Whether that promise had an id that was used for nothing else. */
  hasPromisedApart?: boolean;
  missed: number;
  /** Seconds by which its clock is ahead of the collector's. */
  clockError: number;
  /** That of the bulletin by which its clock was last judged, and the clock's error by that, if it was not believed. */
  collectorTime: number;
  suspectedError?: number;
  /** In order. */
  active: ActiveEpoch[];
  outbox: Report[];
}

export async function newDevice(compiled: CompiledPlan, user: string, draw: Draw): Promise<Device> {
  const { fingerprint } = compiled;
  const digest = await sha256(user);
  const salt = String(firstEightBytes(digest));
  const metric = metricOf(editionsOf(compiled)[0] as Edition, salt, fingerprint);
  return {
    format: DEVICE_FORMAT,
    fingerprint,
    collectors: [],
    isEnabled: true,
    user,
    metric,
    plan: compiled.plans[metric] as MetricPlan,
    planHash: compiled.plan_hashes[metric] as string,
    lot: compiled.unlinked ? draw("role") / TICKS : await lotOf(digest, fingerprint),
    salt,
    turns: noTurns(),
    hasSpent: false,
    memory: "",
    lastTurn: 0,
    promised: 0,
    missed: 0,
    clockError: 0,
    collectorTime: 0,
    active: [],
    outbox: [],
  };
}

/** Stops a device, and drops all that it held of values or had yet to send. What it has spent stays. */
export function disable(device: Device): void {
  Object.assign(device, { isEnabled: false, memory: "", missed: 0, active: [], outbox: [] } satisfies Partial<Device>);
}

/** Returns the epoch of an event that happens now, which is never one that has been dealt with. */
export function presentEpoch(device: Device, { epochs }: CompiledPlan, clock: number): number {
  const epoch = epochAt(epochs, clock - device.clockError);
  return device.lastTurn ? Math.max(epoch, device.lastTurn + 1) : epoch;
}

/** Adds an event to one metric's sums. A device keeps those of all, since an amendment may deal it to another. */
export function addEvent(
  device: Device,
  plan: CompiledPlan,
  epoch: number,
  metric: number,
  segments: Segments,
  sum: Sum,
): void {
  const own = planOf(device, plan, metric);
  const active = note(device, { epoch, metric: metricKey(plan, metric), segments });
  const earlier = active.tables.flatMap((table) => unpacked(table, own));
  active.tables = [packed([...earlier, sum], own, BigInt(device.salt))];
}

export function planOf(device: Device, { plans }: CompiledPlan, metric: number): MetricPlan {
  return metric === device.metric ? device.plan : (plans[metric] as MetricPlan);
}

/**
 * Goes by the collector's time, if that can be believed. A bulletin may be an old copy, or be from a collector whose
 * clock has jumped. So only the first is believed by itself. A later one must agree with the device's clock, as it is or
 * as corrected, or with the bulletin before.
 */
export function setClock(device: Device, { time, time_step }: Bulletin, epochs: Calendar, clock: number): void {
  const [error, margin] = [clock - (time + time_step / 2), STEPS_OFF * time_step];
  const agrees = (other = NaN) => Math.abs(error - other) <= margin;
  if (!agrees(device.clockError)) {
    if (device.collectorTime && !agrees(0)) {
      if (!agrees(device.suspectedError)) {
        [device.suspectedError, device.collectorTime] = [error, time];
      }
      // It is too soon to tell this from the same copy.
      if (time <= device.collectorTime + margin) return;
    }
    device.clockError = agrees(0) ? 0 : error;
  }
  delete device.suspectedError;
  // Until the first bulletin, all events went by the same wrong clock. Later it is not known since when it is wrong.
  const now = epochAt(epochs, clock - device.clockError);
  const shift = device.collectorTime ? 0 : now - epochAt(epochs, clock);
  for (const { epoch, tables, ...rest } of device.active.splice(0)) {
    // Tables that meet are only put side by side, since adding them up would take a time that depends on their items.
    note(device, { ...rest, epoch: Math.min(epoch + shift, Math.max(now, device.lastTurn + 1)) }).tables.push(
      ...tables,
    );
  }
  // A promise that was made by a clock that was ahead.
  if (device.promised > now + 1) device.promised = 0;
  device.collectorTime = time;
}

/** Notes that the device is active in an epoch, and in which segments. Epochs too old to be open are forgotten. */
function note(device: Device, { epoch, metric, segments }: Omit<ActiveEpoch, "tables">): ActiveEpoch {
  const earlier = device.active.find((each) => each.epoch === epoch && each.metric === metric);
  const active = { epoch, metric, segments, tables: earlier?.tables ?? [] };
  const all = [...device.active.filter((each) => each !== earlier), active].sort(
    (one, other) => one.epoch - other.epoch,
  );
  const kept = [...new Set(all.map((each) => each.epoch))].slice(-MOST_OPEN_EPOCHS - 1);
  device.active = all.filter((each) => kept.includes(each.epoch));
  return active;
}

export function randomId(): string {
  return crypto.randomUUID().replaceAll("-", "");
}

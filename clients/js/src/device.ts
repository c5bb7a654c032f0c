/** All that a device must never forget, and what events and bulletins do to it. */

import type { Bulletin, MetricBulletin } from "./bulletin.js";
import { firstEightBytes, lotOf, metricOf, sha256 } from "./hashes.js";
import { observe, packedMemory, unpackedMemory } from "./local-test.js";
import { type Calendar, type CompiledPlan, epochAt, lastEpoch, type MetricPlan } from "./plan.js";
import { type Draw, noisyAnswer, noisyVote } from "./randomizers.js";
import { noTurns, type Turns, takeTurn } from "./reserve.js";
import { activityOf, packed, type Sum, unpacked } from "./sums.js";

export const DEVICE_FORMAT = 2;
const MOST_OPEN_EPOCHS = 64;
const RESERVE_UNITS = 2 ** 24;
/** A clock is put right if it is off by this many of the collector's steps. A cached bulletin may be one behind. */
const STEPS_OFF = 3;

export interface Report {
  fingerprint: string;
  user: string;
  epoch: number;
  kind: "turn" | "active" | "missed";
  metric: number;
  number?: number;
  age?: number;
  stratum?: number;
  reserve?: number;
  vote?: number;
  estimate?: number;
  segments?: string[];
}

interface ActiveEpoch {
  epoch: number;
  segments: string[];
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
  metric: number;
  /** Kept, since accounts under one plan say nothing of another. */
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
  missed: number;
  /** Seconds by which its clock is ahead of the collector's. */
  clockError: number;
  collectorTime: number;
  /** In order. */
  active: ActiveEpoch[];
  outbox: Report[];
}

export async function newDevice(compiled: CompiledPlan, user: string): Promise<Device> {
  const { fingerprint } = compiled;
  const digest = await sha256(user);
  const shares = compiled.metrics.map(({ share }) => share);
  const metric = metricOf(digest, fingerprint, shares);
  return {
    format: DEVICE_FORMAT,
    fingerprint,
    collectors: [],
    isEnabled: true,
    user,
    metric,
    plan: compiled.plans[metric] as MetricPlan,
    planHash: compiled.plan_hashes[metric] as string,
    lot: await lotOf(digest, fingerprint),
    salt: String(firstEightBytes(digest)),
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

/** Adds an event to the present epoch, which is never one that has been dealt with. */
export function addEvent(device: Device, epochs: Calendar, clock: number, segments: string[], sum: Sum): void {
  const epoch = epochAt(epochs, clock - device.clockError);
  const active = note(device, device.lastTurn ? Math.max(epoch, device.lastTurn + 1) : epoch, segments);
  const earlier = active.tables.flatMap((table) => unpacked(table, device.plan));
  active.tables = [packed([...earlier, sum], device.plan, BigInt(device.salt))];
}

/** Puts all that is due in the outbox, and returns in how many epochs the device had to look at its values. */
export function follow(
  device: Device,
  bulletin: Bulletin,
  epochs: Calendar,
  clock: number,
  drawsIn: (epoch: number) => Draw,
): number {
  setClock(device, bulletin, epochs, clock);
  const { fingerprint, user, metric } = device;
  const open = bulletin.open.filter(({ epoch }) => epoch <= lastEpoch(epochs));
  const byEpoch = new Map(open.map(({ epoch, metrics }) => [epoch, metrics[metric]]));
  const outbox = device.outbox.filter(({ epoch }) => epoch > bulletin.closed);
  const send = (epoch: number, kind: Report["kind"], more = {}) =>
    outbox.push({ fingerprint, user, epoch, kind, metric, ...more });
  const { promised } = device;
  let epochsRead = 0;
  for (const active of device.active.splice(0)) {
    const { epoch, segments } = active;
    const posted = byEpoch.get(epoch);
    if (posted && epoch > device.lastTurn) {
      const { isCalled, ...report } = turn(device, active, posted, drawsIn(epoch));
      send(epoch, "turn", { ...report, segments });
      epochsRead += Number(isCalled);
    } else if (epoch >= bulletin.epoch) {
      device.active.push(active);
      if (epoch === bulletin.epoch && promised < epoch && epoch <= lastEpoch(epochs)) {
        device.promised = epoch;
        send(epoch, "active");
      }
    } else if (epoch >= 1 && epoch !== promised) {
      device.missed = Math.min(MOST_OPEN_EPOCHS, device.missed + 1);
    }
  }
  if (device.missed && byEpoch.size) {
    send(Math.min(...byEpoch.keys()), "missed", { number: device.missed });
    device.missed = 0;
  }
  device.outbox = outbox.slice(-3 * MOST_OPEN_EPOCHS);
  return epochsRead;
}

/** Takes the device's turn in an epoch, and returns the fields of its report. */
function turn(device: Device, { epoch, tables }: ActiveEpoch, posted: MetricBulletin, draw: Draw) {
  const { plan, turns } = device;
  const isVoter = turns.role === "voter" && turns.calledAt === posted.voters_since;
  takeTurn(plan.roles, turns, device.lot, epoch, posted.decision.schedule);
  device.lastTurn = epoch;
  const isCalled = isVoter || (turns.role !== "none" && turns.calledAt === epoch);
  const message: Pick<Report, "vote" | "estimate"> = {};
  if (isCalled && turns.role === "voter") {
    const memory = unpackedMemory(device.memory, plan.ladder);
    const wantsYes = observe(
      plan.ladder,
      memory,
      activityOf(tables, plan),
      epoch - turns.calledAt,
      BigInt(device.salt),
    );
    device.memory = packedMemory(memory);
    if (isVoter) {
      const yes = wantsYes && !device.hasSpent;
      device.hasSpent ||= yes;
      message.vote = noisyVote(plan.vote, yes, draw);
    }
  } else if (isCalled && !device.hasSpent) {
    device.hasSpent = true;
    message.estimate = noisyAnswer(plan, activityOf(tables, plan), draw);
  }
  const reserve = Math.floor(turns.uncalled * RESERVE_UNITS);
  return { isCalled, number: turns.count, age: epoch - turns.firstEpoch, stratum: turns.stratum, reserve, ...message };
}

/** Goes by the collector's time, unless this is an old copy of its bulletin. */
function setClock(device: Device, { time, time_step }: Bulletin, epochs: Calendar, clock: number): void {
  if (time <= device.collectorTime) {
    return;
  }
  const error = clock - (time + time_step / 2);
  if (Math.abs(error - device.clockError) > STEPS_OFF * time_step) {
    device.clockError = error;
  }
  // Until the first bulletin, all events went by the same wrong clock. Later it is not known since when it is wrong.
  const now = epochAt(epochs, clock - device.clockError);
  const shift = device.collectorTime ? 0 : now - epochAt(epochs, clock);
  for (const { epoch, segments, tables } of device.active.splice(0)) {
    // Tables that meet are only put side by side, since adding them up would take a time that depends on their items.
    note(device, Math.min(epoch + shift, Math.max(now, device.lastTurn + 1)), segments).tables.push(...tables);
  }
  device.collectorTime = time;
}

/** Notes that the device is active in an epoch, and in which segments. Epochs too old to be open are forgotten. */
function note(device: Device, epoch: number, segments: string[]): ActiveEpoch {
  const active = { epoch, segments, tables: device.active.find((each) => each.epoch === epoch)?.tables ?? [] };
  const all = [...device.active.filter((each) => each.epoch !== epoch), active];
  device.active = all.sort((one, other) => one.epoch - other.epoch).slice(-MOST_OPEN_EPOCHS - 1);
  return active;
}

/**
 * What a bulletin makes a device send. The bulletin has the study's editions, so a device follows the present deal even
 * if its plan is older. In an epoch in which that gives it a metric that its plan lacks, it sends and spends nothing.
 */

import type { Bulletin, MetricBulletin } from "./bulletin.js";
import { type ActiveEpoch, type Device, MOST_OPEN_EPOCHS, planOf, type Report, randomId, setClock } from "./device.js";
import { type Edition, editionAt, editionsOf, metricKey, metricOf } from "./editions.js";
import { observe, packedMemory, unpackedMemory } from "./local-test.js";
import { coarsened, exactPast } from "./past.js";
import { type CompiledPlan, epochAt, lastEpoch } from "./plan.js";
import { type Draw, noisyAnswer, noisyVote } from "./randomizers.js";
import { takeTurn } from "./reserve.js";
import { activityOf } from "./sums.js";

/** Returns why a collector does not know a device's plan, and whether that concerns an epoch that has begun. */
export function mismatch(device: Device, plan: CompiledPlan, bulletin: Bulletin): [string, boolean] | undefined {
  if (bulletin.fingerprint !== device.fingerprint) {
    return ["it runs another study. Check the url, and that the top part of the study was not edited", true];
  }
  const editions = editionsOf(plan);
  const unknown = editions.filter(({ digest }, place) => place && digest !== bulletin.amendments?.[place - 1]);
  const metrics = editions.flatMap((edition) => (unknown.includes(edition) ? [] : edition.deal.metrics));
  if (metrics.some((metric) => ![hashOf(device, plan, metric), ""].includes(bulletin.plans[metric]))) {
    return ["it has other parameters for this study. Compile the plan with the release that began the study", true];
  }
  const first = unknown[0]?.first;
  const reason = `it lacks the amendment from epoch ${first}, or has another. Restart it with that study file`;
  return first === undefined ? undefined : [reason, first <= bulletin.epoch];
}

/**
 * Puts all that is due in the outbox, and returns in how many epochs the device had to look at its values. With
 * `keepsId`, reports carry the device's lasting id, for which its token was made.
 */
export function follow(
  device: Device,
  plan: CompiledPlan,
  bulletin: Bulletin,
  clock: number,
  drawsIn: (epoch: number) => Draw,
  keepsId: boolean,
): number {
  setClock(device, bulletin, plan.epochs, clock);
  const [{ fingerprint, promised }, last] = [device, lastEpoch(plan.epochs)];
  const hasFreshIds = Boolean(plan.unlinked) && !keepsId;
  const editions = bulletin.editions?.length ? bulletin.editions : editionsOf(plan).slice(0, 1);
  const open = new Map(
    bulletin.open.filter(({ epoch }) => epoch <= last).map(({ epoch, metrics }) => [epoch, metrics]),
  );
  const outbox = device.outbox.filter(({ epoch }) => epoch > bulletin.closed);
  const metricIn = (epoch: number) => metricOf(editionAt(editions, epoch), device.salt, fingerprint);
  const isKnown = (metric: number) => metric in plan.plans && bulletin.plans[metric] === hashOf(device, plan, metric);
  const send = (epoch: number, kind: Report["kind"], more = {}) => {
    const user = hasFreshIds ? randomId() : device.user;
    outbox.push({ fingerprint, user, epoch, kind, metric: metricIn(epoch), ...more });
  };
  const present = epochAt(plan.epochs, clock - device.clockError);
  let epochsRead = 0;
  for (const active of device.active.splice(0)) {
    const { epoch } = active;
    const metric = metricIn(epoch);
    const posted = open.get(epoch)?.[metric];
    const isOver = epoch < present && (posted || epoch <= bulletin.closed);
    if ("suspectedError" in device && epoch < bulletin.epoch && !isOver) {
      // It has ended, or been passed over, only by a clock that is in doubt.
      device.active.push(active);
    } else if (!(isKnown(metric) && active.metric === metricKey(plan, metric))) {
      if (epoch >= bulletin.epoch) device.active.push(active);
    } else if (posted && epoch > device.lastTurn) {
      move(device, plan, metric);
      const { isCalled, edition, ...report } = turn(
        device,
        plan,
        active,
        editionAt(editions, epoch),
        posted,
        drawsIn(epoch),
      );
      const wasPromisedApart = device.hasPromisedApart && device.promised === epoch;
      send(epoch, "turn", {
        ...report,
        ...(editions === bulletin.editions && { edition }),
        ...(wasPromisedApart && { promised: true }),
      });
      epochsRead += Number(isCalled);
    } else if (epoch >= bulletin.epoch) {
      device.active.push(active);
      if (epoch === bulletin.epoch && promised < epoch && epoch <= last) {
        [device.promised, device.hasPromisedApart] = [epoch, hasFreshIds];
        send(epoch, "active");
      }
    } else if (epoch >= 1 && epoch !== promised) {
      device.missed = Math.min(MOST_OPEN_EPOCHS, device.missed + 1);
    }
  }
  if (device.missed && open.size) {
    const earliest = Math.min(...open.keys());
    if (isKnown(metricIn(earliest))) send(earliest, "missed", { number: device.missed });
    device.missed = 0;
  }
  device.outbox = outbox.slice(-3 * MOST_OPEN_EPOCHS);
  return epochsRead;
}

function hashOf(device: Device, plan: CompiledPlan, metric: number): string | undefined {
  return metric === device.metric ? device.planHash : plan.plan_hashes[metric];
}

/** Deals a device to a metric. If that is another than before, a voter stops voting, and gets no other role. */
function move(device: Device, plan: CompiledPlan, metric: number): void {
  if (metric !== device.metric) {
    const moved = { metric, plan: planOf(device, plan, metric), planHash: hashOf(device, plan, metric), memory: "" };
    Object.assign(device, moved);
    if (device.turns.role === "voter") device.turns.role = "estimator";
  }
}

/** Takes the device's turn in an epoch, and returns the fields of its report. */
function turn(
  device: Device,
  compiled: CompiledPlan,
  { epoch, tables, segments: noted }: ActiveEpoch,
  collectors: Edition,
  { voters_since, decision: { schedule } }: MetricBulletin,
  draw: Draw,
) {
  const [{ plan, turns }, editions] = [device, editionsOf(compiled)];
  const own = editionAt(editions, epoch);
  let boost = 0;
  const segments = own.segments.map(({ name, values }) => {
    const { value, key } = (Object.hasOwn(noted, name) && noted[name]) || { value: "" };
    if (!value || (values && !values.includes(value))) return "other";
    for (const each of schedule.boosts ?? []) {
      if (each.column === name && each.key === key) boost = Math.max(boost, each.hazard);
    }
    return value;
  });
  const isVoter = turns.role === "voter" && turns.calledAt === voters_since;
  takeTurn(collectors, turns, device.lot, epoch, schedule, boost);
  device.lastTurn = epoch;
  const isCalled = isVoter || (turns.role !== "none" && turns.calledAt === epoch);
  const message: Pick<Report, "vote" | "estimate"> = {};
  if (isCalled && turns.role === "voter") {
    const memory = unpackedMemory(device.memory, plan.ladder);
    const activity = activityOf(tables, plan);
    const wantsYes = observe(plan.ladder, memory, activity, epoch - turns.calledAt, BigInt(device.salt));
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
  const exact = exactPast(turns, epoch);
  const past = compiled.unlinked ? coarsened(exact, epoch, "estimate" in message, draw) : exact;
  return { isCalled, edition: editions.indexOf(own), ...past, ...message, segments };
}

/** What a study asks from one amendment to the next, and which metric that gives a device. */

import { mix } from "./hashes.js";
import type { CompiledPlan, MetricPlan } from "./plan.js";

export interface Edition {
  first: number;
  digest: string;
  /** Where each range of points ends, and its metric. */
  deal: { ends: number[]; metrics: number[] };
  segments: MetricPlan["segments"];
  horizon: number;
  has_end: boolean;
}

const POINTS = 2 ** 32;

/** Returns a plan's editions. A study that was never amended has just its first. */
export function editionsOf({ editions, metrics, plans }: CompiledPlan): Edition[] {
  if (editions?.length) {
    return editions;
  }
  const { segments, roles } = plans[0] as MetricPlan;
  const sums = metrics.map((_, last) => metrics.slice(0, last + 1).reduce((sum, { share }) => sum + share, 0));
  const ends = sums.map((sum) => Math.floor((sum / (sums.at(-1) as number)) * POINTS));
  const deal = { ends, metrics: [...metrics.keys()] };
  return [{ first: 1, digest: "", deal, segments, horizon: roles.horizon, has_end: roles.has_end }];
}

/** Returns the edition that is in force in an epoch. */
export function editionAt(editions: Edition[], epoch: number): Edition {
  return editions.reduce((found, each) => (each.first <= epoch ? each : found));
}

/** Returns the metric that an edition gives a device, whose `salt` is the first eight bytes of its id's hash. */
export function metricOf({ deal }: Edition, salt: string, fingerprint: string): number {
  const point = Number(mix(BigInt(salt) ^ BigInt(`0x${fingerprint.slice(0, 15)}`)) & 0xffffffffn);
  return deal.metrics.at(deal.ends.findIndex((end) => point < end)) as number;
}

/** Returns what a device files a metric's sums under. Two drafts of an amendment may give one number to two. */
export function metricKey(plan: CompiledPlan, metric: number): string {
  return `${metric}${plan.editions?.find(({ deal }) => deal.metrics.includes(metric))?.digest ?? ""}`;
}

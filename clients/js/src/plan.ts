/** The plan from `ldpstream compile`, and the check of its privacy loss. docs/wire.md describes the fields. */

import type { Edition } from "./editions.js";

/** A draw is an integer below this, so every probability is an exact number of ticks. */
export const TICKS = 2 ** 53;

export interface FieldTest {
  one_of: string[] | null;
  none_of?: string[] | null;
  limits: Partial<Record<"above" | "below" | "at_least" | "at_most", number>>;
}

export interface MetricRules {
  kind: "rate" | "mean" | "frequency" | "distribution";
  share: number;
  value: string;
  fill: boolean | number | string | null;
  bounds: [number, number];
  test: FieldTest;
  where: Record<string, FieldTest>;
  edges: number[];
  dictionary: string[] | null;
  longest: number;
  private_filter?: boolean;
}

export interface Levels {
  levels: number;
  floor_ticks: number;
}

export interface Hadamard {
  response: Levels;
  digits: number;
  longest: number;
}

export interface MetricPlan {
  roles: { horizon: number; has_end: boolean };
  ladder: { spans: number[]; thresholds: number[]; buckets: number; tolerance: number };
  vote: { yes_ticks: number; no_ticks: number };
  estimate: Levels | Hadamard;
  user_range: [number, number] | null;
  segments: { name: string; values: string[] | null }[];
  private_filter?: boolean;
  per_user?: { rule: "any" | "none" | "sum"; start: number; scale: number; lowest: number } | null;
}

export interface Calendar {
  start: number;
  runs: [count: number, microseconds: number][];
}

export interface CompiledPlan {
  format_version: number;
  fingerprint: string;
  epsilon: number;
  epochs: Calendar;
  metrics: MetricRules[];
  /** By field, the listed values that match by value, since the study gave them as numbers or booleans. */
  by_value?: Record<string, string[]>;
  plans: MetricPlan[];
  plan_hashes: string[];
  /** Of an amended study. */
  editions?: Edition[];
  /** Whether a device draws its own lot, gives each report a new id, and says little of its past. */
  unlinked?: boolean;
}

/** Returns a copy of a plan under which no device can lose more than its `epsilon`, or throws. */
export function checkedPlan(given: unknown): CompiledPlan {
  const plan = structuredClone(given) as CompiledPlan | undefined;
  const counts = [plan?.metrics?.length, plan?.plans?.length, plan?.plan_hashes?.length];
  if (!plan || !counts.every((count) => count && count === counts[0]) || !plan.epochs?.runs?.length) {
    throw new TypeError("plan should be the parsed contents of the file that `ldpstream compile` writes.");
  }
  if (![1, 2].includes(plan.format_version)) {
    throw new TypeError(`The plan has format ${plan.format_version}. Upgrade the client to read it.`);
  }
  for (const own of plan.plans) {
    if (own.roles?.horizon === undefined) {
      throw new TypeError('This client follows only studies with calibration = "adaptive".');
    }
    if (!isAffordable(own, plan.epsilon)) {
      throw new RangeError(`This plan could cost a device more than epsilon = ${plan.epsilon}. Compile it again.`);
    }
  }
  return plan;
}

/** A device has one role for life: it spends one yes vote, or one answer. Each must cost at most ε. */
function isAffordable({ vote, estimate }: MetricPlan, epsilon: number): boolean {
  const { levels, floor_ticks } = "response" in estimate ? estimate.response : estimate;
  const numbers = [vote.yes_ticks, vote.no_ticks, levels, floor_ticks];
  if (!numbers.every((number) => Number.isSafeInteger(number) && number > 0) || !(epsilon > 0)) {
    return false;
  }
  const [all, yes, no, floor] = [BigInt(TICKS), BigInt(vote.yes_ticks), BigInt(vote.no_ticks), BigInt(floor_ticks)];
  const signal = all - BigInt(levels) * floor;
  const hasWholeBits = !("response" in estimate) || [2, 4, 8, 16, 32, 64, 128, 256].includes(levels);
  return (
    no < yes &&
    signal > 0n &&
    hasWholeBits &&
    isAtMostExp(yes * (all - no), no * (all - yes), epsilon) &&
    isAtMostExp(floor + signal, floor, epsilon)
  );
}

/** Compares a ratio with a lower bound on e^ε. Plans leave a margin that is too fine for floating point. */
function isAtMostExp(numerator: bigint, denominator: bigint, epsilon: number): boolean {
  const places = 200n;
  const exponent = BigInt(Math.floor(Math.min(epsilon, 100) * 2 ** Number(places)));
  let sum = 0n;
  for (let term = 1n << places, n = 1n; term > 0n; n += 1n) {
    sum += term;
    term = ((term * exponent) >> places) / n;
  }
  return numerator << places <= denominator * sum;
}

/** Returns the epoch at a Unix time. The numbering goes on before the study, and after it. */
export function epochAt({ start, runs }: Calendar, seconds: number): number {
  let [epoch, left] = [1, Math.trunc(seconds * 1e6) - start];
  for (const [place, [count, length]] of runs.entries()) {
    if (left < count * length || place === runs.length - 1) {
      return epoch + Math.floor(left / length);
    }
    [epoch, left] = [epoch + count, left - count * length];
  }
  return epoch;
}

export function lastEpoch({ runs }: Calendar): number {
  return runs.reduce((sum, [count]) => sum + count, 0);
}

/** How a voter decides that its own values have changed. The answer goes only to the vote randomizer. */

import { clamp } from "./events.js";
import { bucketOf } from "./hashes.js";
import type { MetricPlan } from "./plan.js";
import { fromBase64, toBase64 } from "./store.js";
import type { Activity } from "./sums.js";

type WindowTest = MetricPlan["ladder"];

/** A number of events, and how many of them fell in each bucket. */
interface Counts {
  events: number;
  buckets: number[];
}

/** All since the anchor, and the latest block of each span. */
export interface Memory {
  lastAge: number;
  overall: Counts;
  recent: Counts[];
}

const NONE: Counts = { events: 0, buckets: [] };

/** Returns a memory as it is stored: its numbers in a row, as doubles. */
export function packedMemory({ lastAge, overall, recent }: Memory): string {
  const counts = [overall, ...recent].flatMap(({ events, buckets }) => [events, ...buckets]);
  return toBase64(Float64Array.of(lastAge, ...counts).buffer);
}

/** Returns a stored memory. Numbers that it lacks are 0, so "" is that of a voter with no anchor. */
export function unpackedMemory(text: string, test: WindowTest): Memory {
  const [lastAge = 0, ...numbers] = new Float64Array(fromBase64(text));
  const countsAt = (place: number): Counts => {
    const [events = 0, ...buckets] = numbers.slice(place * (1 + test.buckets), (place + 1) * (1 + test.buckets));
    return { events, buckets };
  };
  return { lastAge, overall: countsAt(0), recent: test.spans.map((_, place) => countsAt(1 + place)) };
}

/** Takes in the epoch that comes `age` after the anchor, and returns whether the voter wants to say yes. */
export function observe(test: WindowTest, memory: Memory, activity: Activity, age: number, salt: bigint): boolean {
  const { events } = activity;
  const fresh = { events, buckets: sharesOf(activity, test.buckets, salt).map((share) => events * share) };
  memory.overall = plus(fresh, memory.overall);
  let yes = false;
  for (const [place, span] of test.spans.entries()) {
    const isSameBlock = memory.lastAge > Math.floor((age - 1) / span) * span;
    const recent = plus(fresh, isSameBlock ? memory.recent[place] : NONE);
    memory.recent[place] = recent;
    if (age && age % span === 0) {
      const statistic = likelihoodRatio(recent, plus(memory.overall, recent, -1), test.tolerance);
      yes = statistic > (test.thresholds[place] ?? Infinity) || yes;
    }
  }
  memory.lastAge = age;
  return yes;
}

function plus(one: Counts, other = NONE, sign = 1): Counts {
  return {
    events: one.events + sign * other.events,
    buckets: one.buckets.map((count, bucket) => count + sign * (other.buckets[bucket] ?? 0)),
  };
}

function sharesOf({ mean, items }: Activity, buckets: number, salt: bigint): number[] {
  if (buckets === 1) {
    return [mean];
  }
  const shares = new Array<number>(buckets).fill(0);
  for (const { item, share } of items) {
    const bucket = bucketOf(item, salt, buckets);
    shares[bucket] = (shares[bucket] ?? 0) + share;
  }
  return shares;
}

/** Returns the largest G statistic, over the buckets, of recent against earlier events. */
function likelihoodRatio(recent: Counts, earlier: Counts, tolerance: number): number {
  const shareIn = ({ events, buckets }: Counts, bucket: number) =>
    clamp((buckets[bucket] ?? 0) / Math.max(events, 1e-12), 0, 1);
  const earlierEvents = Math.max(earlier.events, 0);
  const statistics = recent.buckets.map((_, bucket) => {
    const [seen, before] = [shareIn(recent, bucket), shareIn(earlier, bucket)];
    const now = seen - clamp(seen - before, -tolerance, tolerance);
    const mixed = (recent.events * now + earlierEvents * before) / (recent.events + earlierEvents);
    const pooled = clamp(mixed, 1e-12, 1 - 1e-12);
    return 2 * (recent.events * divergence(now, pooled) + earlierEvents * divergence(before, pooled));
  });
  return Math.max(...statistics);
}

function divergence(p: number, q: number): number {
  const term = (one: number, other: number) => (one > 0 ? one * Math.log(one / other) : 0);
  return term(p, q) + term(1 - p, 1 - q);
}

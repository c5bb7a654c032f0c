/**
 * An epoch's raw sums, in a table whose size does not depend on the values. Nothing here may be sent.
 *
 * The collector sees how long a device takes to answer. So an epoch always fills the same number of slots, of the same
 * width, and loading it, answering from it and storing it are the same work for one item as for a million. All the work
 * that depends on the values is in `packed`, which runs when an event is recorded.
 */

import { clamp, type Value } from "./events.js";
import { bucketOf } from "./hashes.js";
import { type MetricPlan, TICKS } from "./plan.js";
import { secureDraw } from "./randomizers.js";
import { fromBase64, toBase64 } from "./store.js";

/** Sums are whole numbers of these parts of an event. */
export const ONE = 2 ** 24;
/** Merging items changes neither the chances of an answer nor a vote, so more slots would only take longer. */
const ITEM_SLOTS = 64;
/** A slot is its item, weight and total as doubles, and then the bytes of its spelling. */
const NUMBER_BYTES = 24;
/** What the randomizer pads a spelling with. */
const END_OF_SPELLING = 0xff;
/** The least share that the randomizer tells from none. */
const SPARE_SHARE = 2 ** -32;
/** The key of having no item. It fills a table that has no weight at all, as may be under a private filter. */
const NONE = 2 ** 48 - 1;

export interface Sum {
  item: number;
  spelling: number[];
  weight: number;
  total: number;
}

export interface Activity {
  events: number;
  mean: number;
  /** In the order of their keys. An item may have several entries. */
  items: Value[];
}

export function sumOf({ item, spelling, share }: Value, weight: number): Sum {
  return { item, spelling, weight: Math.round(weight * ONE), total: Math.round(weight * share * ONE) };
}

/** Returns a table of some sums, in order of their items. Spare slots repeat the heaviest, with no weight. */
export function packed(sums: Sum[], plan: MetricPlan, salt: bigint): string {
  const byItem = new Map<number, Sum>();
  for (const sum of sums) {
    const same = byItem.get(sum.item);
    if (same) {
      same.weight += sum.weight;
      same.total += sum.total;
    } else if (sum.weight) {
      byItem.set(sum.item, { ...sum });
    }
  }
  const { buckets } = plan.ladder;
  const [count, width] = ["response" in plan.estimate ? Math.max(ITEM_SLOTS, buckets) : 1, slotBytes(plan)];
  const kept = merged([...byItem.values()], count, (item) => bucketOf(item, salt, buckets));
  const spare = { item: NONE, spelling: [], ...kept[heaviestOf(kept)], weight: 0, total: 0 };
  while (kept.length < count) kept.push(spare);
  const table = new Uint8Array(count * width).fill(END_OF_SPELLING);
  for (const [slot, { item, spelling, weight, total }] of kept.sort((one, other) => one.item - other.item).entries()) {
    table.set(new Uint8Array(Float64Array.of(item, weight, total).buffer), slot * width);
    table.set(spelling.slice(0, width - NUMBER_BYTES), slot * width + NUMBER_BYTES);
  }
  return toBase64(table.buffer);
}

/** Returns the sum in each slot of a table. */
export function unpacked(table: string, plan: MetricPlan): Sum[] {
  const [bytes, width] = [fromBase64(table), slotBytes(plan)];
  return Array.from({ length: bytes.byteLength / width }, (_, slot) => {
    const [start, middle] = [slot * width, slot * width + NUMBER_BYTES];
    const [item = 0, weight = 0, total = 0] = new Float64Array(bytes.slice(start, middle));
    return { item, weight, total, spelling: [...new Uint8Array(bytes, middle, width - NUMBER_BYTES)] };
  });
}

/**
 * Returns an epoch's tables as the protocol takes them, with an entry for every slot. Each spare slot takes the least
 * share from the item that it repeats, so the histogram is as it would be without.
 */
export function activityOf(tables: string[], plan: MetricPlan): Activity {
  const sums = tables.flatMap((table) => unpacked(table, plan));
  const added = (part: "weight" | "total") => sums.reduce((sum, each) => sum + each[part], 0);
  const [weight, heaviest] = [added("weight"), heaviestOf(sums)];
  const spares = sums.reduce((count, each) => count + Number(!each.weight), 0);
  return {
    ...asTracked(weight / ONE, clamp(added("total") / Math.max(1, weight), 0, 1), plan),
    items: sums.map(({ item, spelling, weight: own }, slot) => {
      const given = slot === heaviest ? spares * SPARE_SHARE : 0;
      return { item, spelling, share: own ? Math.max(0, own / weight - given) : SPARE_SHARE };
    }),
  };
}

/**
 * Returns what a device's events are worth. With a `user_range`, their mean is clamped to it and varies more, as would
 * the mean of fewer events. Under `per_user`, the value varies as a single event would.
 */
function asTracked(events: number, mean: number, { user_range, per_user }: MetricPlan): Omit<Activity, "items"> {
  if (per_user) {
    const { rule, start, scale, lowest } = per_user;
    const value = rule === "sum" ? events * (start + scale * mean) - lowest : Number(mean > 0 === (rule === "any"));
    return { events: Number(events > 0), mean: events > 0 ? clamp(value, 0, 1) : 0 };
  }
  const [lowest, highest] = user_range ?? [0, 1];
  const width = highest - lowest;
  return { events: events * (lowest ? width ** 2 : width), mean: clamp((mean - lowest) / width, 0, 1) };
}

function slotBytes({ estimate }: MetricPlan): number {
  return NUMBER_BYTES + ("response" in estimate ? estimate.longest : 0);
}

function heaviestOf(sums: Sum[]): number {
  const weights = sums.map(({ weight }) => weight);
  return weights.reduce((best, weight, slot) => (weight > (weights[best] ?? 0) ? slot : best), 0);
}

/**
 * Returns at most `count` sums, by merging the lightest items that share a bucket.
 *
 * Two items draw lots for both their weights, each with a chance in proportion to its own. So every item is as likely
 * to be sampled for an answer as it was, and every bucket of the local test keeps its weight.
 */
function merged(sums: Sum[], count: number, bucketOfItem: (item: number) => number): Sum[] {
  let excess = sums.length - count;
  const rivals = new Map<number, Sum>();
  const kept: Sum[] = [];
  for (const sum of sums.sort((one, other) => one.weight - other.weight)) {
    const bucket = bucketOfItem(sum.item);
    const rival = rivals.get(bucket);
    if (excess > 0 && rival) {
      const weight = rival.weight + sum.weight;
      Object.assign(rival, secureDraw() / TICKS < rival.weight / weight ? rival : sum, { weight });
      excess -= 1;
    } else {
      rivals.set(bucket, sum);
      kept.push(sum);
    }
  }
  return kept;
}

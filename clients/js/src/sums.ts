/** An epoch's raw sums, and what the protocol makes of them. Nothing here may be sent. */

import { clamp, type Value } from "./events.js";
import { secureDraw } from "./randomizers.js";

/** Sums are whole numbers of these parts of an event. */
export const ONE = 2 ** 24;
const MOST_ITEMS = 1024;

export interface Sum {
  item: number;
  spelling: number[];
  weight: number;
  total: number;
}

export interface Activity {
  events: number;
  mean: number;
  /** In the order of their keys. */
  items: Value[];
}

export function sumOf({ item, spelling, share }: Value, weight: number): Sum {
  return { item, spelling, weight: Math.round(weight * ONE), total: Math.round(weight * share * ONE) };
}

export function add(sums: Sum[], sum: Sum): void {
  const same = sums.find(({ item }) => item === sum.item);
  if (same) {
    same.weight += sum.weight;
    same.total += sum.total;
  } else if (sums.length < MOST_ITEMS) {
    sums.push({ ...sum });
  } else {
    // The rarest item and the new one draw lots for both their weights, which keeps every share unbiased.
    const rival = sums.reduce((lightest, each) => (each.weight < lightest.weight ? each : lightest));
    const weight = rival.weight + sum.weight;
    Object.assign(rival, secureDraw() % weight < rival.weight ? rival : sum, { weight });
  }
}

/** With a `userRange`, the mean is clamped to it and varies more, as would the mean of fewer events. */
export function activityOf(sums: Sum[], userRange: [number, number] | null): Activity {
  const added = (part: "weight" | "total") => sums.reduce((sum, each) => sum + each[part], 0);
  const weight = Math.max(1, added("weight"));
  const [lowest, highest] = userRange ?? [0, 1];
  const width = highest - lowest;
  return {
    events: (weight / ONE) * (lowest ? width ** 2 : width),
    mean: clamp((added("total") / weight - lowest) / width, 0, 1),
    items: sums
      .map(({ item, spelling, weight: own }) => ({ item, spelling, share: own / weight }))
      .sort((one, other) => one.item - other.item),
  };
}

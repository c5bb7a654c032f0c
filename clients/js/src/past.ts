/**
 * What a device says of its past. The collector needs only sums of these numbers, so under an `unlinked` plan each is
 * rounded to a coarse grid, mostly at random, and reports of different epochs cannot be matched by them.
 */

import { TICKS } from "./plan.js";
import type { Draw, Purpose } from "./randomizers.js";
import { CHANCES, type Turns } from "./reserve.js";

export interface Past {
  number: number;
  age: number;
  stratum: number;
  reserve: number;
}

const RESERVE_UNITS = 2 ** 24;
const STRATA_IN_AN_OCTAVE = 8;
const GAP_STEP = 16;
const LAST_STRATUM = 255;

export function exactPast({ count, firstEpoch, stratum, uncalled }: Turns, epoch: number): Past {
  return { number: count, age: epoch - firstEpoch, stratum, reserve: Math.floor(uncalled * RESERVE_UNITS) };
}

/** An answer is weighted by its stratum, so that stays exact where there is one. */
export function coarsened(past: Past, epoch: number, hasAnswer: boolean, draw: Draw): Past {
  const roundsUp = (purpose: Purpose, value: number, low: number, high: number) =>
    (draw(purpose) / TICKS) * (high - low) < value - low;
  const rounded = (purpose: Purpose, value: number, low: number, high: number) =>
    roundsUp(purpose, value, low, high) ? high : low;
  const number = Math.min(past.number, 2 ** log2(past.number) + 1);
  const gap = past.age / Math.max(1, past.number - 1);
  const younger = (number - 1) * GAP_STEP ** Math.floor(log2(Math.max(1, gap)) / log2(GAP_STEP));
  const likelier = past.stratum - (past.stratum % STRATA_IN_AN_OCTAVE);
  const rarer = Math.min(likelier + STRATA_IN_AN_OCTAVE, LAST_STRATUM);
  const isRarer = roundsUp("stratum", weightOf(past.stratum), weightOf(likelier), weightOf(rarer));
  return {
    number,
    age: rounded("age", (number - 1) * gap, younger, Math.min(GAP_STEP * younger, epoch - 1)),
    stratum: hasAnswer ? past.stratum : isRarer ? rarer : likelier,
    reserve: rounded("reserve", past.reserve, 0, RESERVE_UNITS),
  };
}

/** Rounded down. */
function log2(number: number): number {
  return 31 - Math.clz32(number);
}

function weightOf(stratum: number): number {
  return 1 / (CHANCES[Math.min(stratum, LAST_STRATUM - 1)] as number);
}

/**
 * What a device says of its past. The collector needs only sums of these numbers, so under an `unlinked` plan each is
 * rounded at random and without bias, and reports of different epochs cannot be matched by them.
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
  const first = powerOfTwoBelow(past.number);
  const number = rounded("number", past.number, Math.min(past.number, first + 1), Math.min(2 * first - 1, epoch));
  const idle = Math.min(past.age + 1 - past.number, epoch - number);
  const fewer = powerOfTwoBelow(idle);
  const likelier = past.stratum - (past.stratum % STRATA_IN_AN_OCTAVE);
  const rarer = Math.min(likelier + STRATA_IN_AN_OCTAVE, LAST_STRATUM);
  const isRarer = roundsUp("stratum", weightOf(past.stratum), weightOf(likelier), weightOf(rarer));
  return {
    number,
    age: number - 1 + rounded("age", idle, fewer, Math.min(2 * fewer, epoch - number)),
    stratum: hasAnswer ? past.stratum : isRarer ? rarer : likelier,
    reserve: rounded("reserve", past.reserve, 0, RESERVE_UNITS),
  };
}

function powerOfTwoBelow(number: number): number {
  return number && 2 ** (31 - Math.clz32(number));
}

function weightOf(stratum: number): number {
  return 1 / (CHANCES[Math.min(stratum, LAST_STRATUM - 1)] as number);
}

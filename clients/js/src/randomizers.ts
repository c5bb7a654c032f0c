/** Draws noisy messages: the only way from a device's values to anything public. */

import { clamp, type Value } from "./events.js";
import { firstEightBytes, mix } from "./hashes.js";
import { type Hadamard, type Levels, type MetricPlan, TICKS } from "./plan.js";
import type { Activity } from "./sums.js";

export type Purpose = "vote" | "estimate" | "item" | "slice" | "row" | "role" | "age" | "stratum" | "reserve";
/** Gives a uniform integer below TICKS. */
export type Draw = (purpose: Purpose) => number;

/** For each field of 2^bits elements, an irreducible polynomial without its leading term. */
const POLYNOMIALS = [0, 1, 3, 3, 3, 5, 3, 3, 27];
const END_OF_SPELLING = 0xff;

export function secureDraw(): number {
  return Number(firstEightBytes(crypto.getRandomValues(new Uint8Array(8)).buffer) >> 11n);
}

/** Sends 1 with probability p after a yes, and q after a no. A yes loses ln(p/q) + ln((1−q)/(1−p)). */
export function noisyVote({ yes_ticks, no_ticks }: MetricPlan["vote"], yes: boolean, draw: Draw): number {
  return Number(draw("vote") < (yes ? yes_ticks : no_ticks));
}

/** Each of k outcomes has probability at least q, and at most 1 − (k − 1)q. The loss is the log of their ratio. */
export function noisyAnswer({ estimate, private_filter }: MetricPlan, activity: Activity, draw: Draw): number {
  if ("response" in estimate) {
    return noisyHash(estimate, activity.items, draw);
  }
  // Under a private filter the last level stands for no value, and real means are scaled to span the others.
  const orNone = activity.events > 0 ? activity.mean * ((estimate.levels - 2) / (estimate.levels - 1)) : 1;
  return noisyLevel(estimate, private_filter ? orNone : activity.mean, draw("estimate"));
}

function noisyLevel({ levels, floor_ticks }: Levels, mean: number, drawn: number): number {
  const signal = TICKS - levels * floor_ticks;
  let sent = 0;
  for (let level = 1; level < levels; level += 1) {
    const nearness = clamp(mean * (levels - 1) - (level - 1), 0, 1);
    sent += Number(drawn < (levels - level) * floor_ticks + Math.floor(nearness * signal));
  }
  return sent;
}

/** The slice and the row do not depend on the values. */
function noisyHash({ response, digits, longest }: Hadamard, items: Value[], draw: Draw): number {
  const { item, spelling } = sampled(items, draw("item"));
  const lot = longest ? draw("slice") % (longest + Math.floor(longest / 3) + 1) : 0;
  const slice = lot < longest ? lot + 1 : 0;
  const outcomes = response.levels;
  const cells = outcomes ** digits;
  let state = BigInt(item % cells);
  for (let place = 0; place < slice; place += 1) {
    state = mix(mix(state) + BigInt(spelling[place] ?? END_OF_SPELLING));
  }
  const rows = (cells - 1) / (outcomes - 1);
  const row = draw("row") % rows;
  const uniform = Number(BigInt(draw("estimate")) / BigInt(response.floor_ticks));
  const truth = hashed(Number(state % BigInt(cells)), row, outcomes, digits);
  return (slice * rows + row) * outcomes + (uniform < outcomes ? uniform : truth);
}

function sampled(items: Value[], drawn: number): Value {
  const ticks = ({ share }: Value) => Math.max(1, Math.floor(share * 2 ** 32));
  let left = drawn % items.reduce((sum, item) => sum + ticks(item), 0);
  let chosen: Value = { item: 0, spelling: [], share: 0 };
  for (const item of items) {
    // It goes on to the end, so that it takes the same time whichever is chosen.
    chosen = left < 0 ? chosen : item;
    left -= ticks(item);
  }
  return chosen;
}

/** A row is a vector of base-k digits whose leading one is 1. Each multiple of it by x gives one bit of parity. */
function hashed(cell: number, row: number, outcomes: number, digits: number): number {
  let [leading, rest] = [1, row];
  for (; rest >= leading; leading *= outcomes) rest -= leading;
  const digitsOf = (number: number) =>
    Array.from({ length: digits }, (_, place) => Math.floor(number / outcomes ** place) % outcomes);
  const bits = Math.log2(outcomes);
  const symbols = digitsOf(cell);
  let [mask, outcome] = [digitsOf(leading + rest), 0];
  for (let bit = 0; bit < bits; bit += 1) {
    outcome |= parity(mask.reduce((sum, symbol, place) => sum ^ (symbol & (symbols[place] ?? 0)), 0)) << bit;
    mask = mask.map((symbol) => ((2 * symbol) % outcomes) ^ (2 * symbol >= outcomes ? (POLYNOMIALS[bits] ?? 0) : 0));
  }
  return outcome;
}

function parity(byte: number): number {
  const four = byte ^ (byte >> 4);
  const two = four ^ (four >> 2);
  return (two ^ (two >> 1)) & 1;
}

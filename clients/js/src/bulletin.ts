/** The collector's bulletin. It is not trusted: whatever it says, a device spends one yes or one answer. */

import type { Edition } from "./editions.js";

export interface Schedule {
  usual_gap: number;
  pace: number;
  burst: number;
  burst_end: number;
  attrition: number[];
  voters_since: number;
  voter_hazard: number;
  voter_turns: number;
  /** The least hazard of the devices in some segments. */
  boosts?: { column: string; key: string; hazard: number }[];
}

/** One metric's bulletin for one open epoch. The voters who were recruited in `voters_since` vote. */
export interface MetricBulletin {
  decision: { schedule: Schedule };
  voters_since: number;
}

export interface Bulletin {
  fingerprint: string;
  plans: string[];
  epoch: number;
  closed: number;
  open: { epoch: number; metrics: MetricBulletin[] }[];
  time: number;
  time_step: number;
  /** The digest of each amendment and, if there are any, the editions of the epochs that are not closed. */
  amendments?: string[];
  editions?: Edition[];
}

/** Returns a bulletin, or nothing if the text is not one. Its time is moved on by the seconds that a cache has had it. */
export function parseBulletin(text: string, age = 0): Bulletin | undefined {
  try {
    const bulletin = JSON.parse(text) as Bulletin;
    const { epoch, closed, time, time_step, open, plans, amendments = [], editions = [] } = bulletin;
    const isSound =
      [epoch, closed, ...open.map((each) => each.epoch)].every(isCount) &&
      [time, time_step].every(isAmount) &&
      [plans, amendments].every(Array.isArray) &&
      editions.every(({ first, horizon, deal }) => [first, horizon, ...deal.ends, ...deal.metrics].every(isCount)) &&
      open.every(({ metrics }) => metrics.length === plans.length && metrics.every(isSoundMetric));
    return isSound ? { ...bulletin, time: time + age } : undefined;
  } catch {
    return undefined;
  }
}

function isSoundMetric({ voters_since, decision: { schedule } }: MetricBulletin): boolean {
  const { usual_gap, pace, burst, voter_hazard, attrition, boosts = [] } = schedule;
  return (
    [voters_since, schedule.voters_since, schedule.voter_turns, schedule.burst_end].every(isCount) &&
    [usual_gap, pace, burst, voter_hazard, ...attrition, ...boosts.map(({ hazard }) => hazard)].every(isAmount) &&
    usual_gap >= 1
  );
}

function isAmount(number: unknown): boolean {
  return typeof number === "number" && number >= 0 && number < 2 ** 53;
}

function isCount(number: unknown): boolean {
  return isAmount(number) && Number.isInteger(number);
}

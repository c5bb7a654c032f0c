/**
 * Who is called from the reserve. It looks at the bulletin, and never at a value.
 *
 * Each turn uses up a part of the interval from 0 to 1, from the top. The device is called in the turn whose part
 * holds its lot, so it is called at most once.
 */

import type { Schedule } from "./bulletin.js";
import { clamp } from "./events.js";
import type { MetricPlan } from "./plan.js";

export interface Turns {
  count: number;
  firstEpoch: number;
  /** The chance of not having been called yet. */
  uncalled: number;
  /** Of the chance of being called in the latest turn. */
  stratum: number;
  /** A respondent is stored as an "estimator". */
  role: "none" | "voter" | "estimator";
  calledAt: number;
}

const GAP_PRIOR = 4;
const MOST_AT_ONCE = 0.8;
/** The chance of being called in each stratum: 1, 15/16, …, 8/16, 15/32 and so on, and at last 0. */
export const CHANCES = [...Array.from({ length: 255 }, (_, n) => (16 - (n % 8)) / 16 / 2 ** Math.floor(n / 8)), 0];

export const noTurns = (): Turns => ({ count: 0, firstEpoch: 0, uncalled: 1, stratum: 0, role: "none", calledAt: 0 });

/** Counts a turn, and gives the device a role if it is called. `boost` is the least hazard that a focus gives it. */
export function takeTurn(
  roles: MetricPlan["roles"],
  turns: Turns,
  lot: number,
  epoch: number,
  schedule: Schedule,
  boost: number,
): void {
  turns.firstEpoch ||= epoch;
  turns.count += 1;
  const chance = turns.uncalled * Math.max(hazard(roles, turns, epoch, schedule), clamp(boost, 0, MOST_AT_ONCE));
  turns.stratum = CHANCES.findIndex((each) => each <= chance);
  const afterRespondents = turns.uncalled - (CHANCES[turns.stratum] ?? 0);
  const isRecruiting = schedule.voters_since === epoch && turns.count >= schedule.voter_turns;
  turns.uncalled = afterRespondents * (1 - (isRecruiting ? clamp(schedule.voter_hazard, 0, MOST_AT_ONCE) : 0));
  if (turns.role === "none" && lot >= turns.uncalled) {
    turns.role = lot >= afterRespondents ? "estimator" : "voter";
    turns.calledAt = epoch;
  }
}

/** Returns the chance that a device that has not been called is called now, as a respondent. */
function hazard({ horizon, has_end }: MetricPlan["roles"], turns: Turns, epoch: number, schedule: Schedule): number {
  const age = epoch - turns.firstEpoch;
  const left = has_end ? Math.max(1, horizon - epoch + 1) : Math.max(2 * horizon - age, age);
  const gap = (age + GAP_PRIOR * schedule.usual_gap) / (turns.count - 1 + GAP_PRIOR);
  const pace = schedule.pace + (epoch < schedule.burst_end ? schedule.burst : 0);
  const attrition = schedule.attrition[31 - Math.clz32(turns.count)] ?? 0;
  return clamp(attrition + pace / (1 + (left - 1) / gap), 0, left > 1 ? MOST_AT_ONCE : 1);
}

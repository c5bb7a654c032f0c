/** Reads an application's event by a metric's rules, as the gateway reads a row. */

import { firstEightBytes, sha256, utf8 } from "./hashes.js";
import type { FieldTest, MetricPlan, MetricRules } from "./plan.js";

export type Scalar = boolean | number | string | null | undefined;
export type Fields = Readonly<Record<string, unknown>>;

/** An item with the first bytes of its spelling, or a share of the range. */
export interface Value {
  item: number;
  spelling: number[];
  share: number;
}

const LONGEST_ITEM = 4096;
const LONGEST_SEGMENT = 64;
// biome-ignore lint/suspicious/noControlCharactersInRegex: these are what Python takes for white space
const SPACE = /[\p{White_Space}\x1c-\x1f]/u;

/** Returns a function that gives an event's value, or nothing if it has none or does not meet `where`. */
export function eventReader(rules: MetricRules): (event: Fields) => Promise<Value | undefined> {
  const places = new Map(rules.dictionary?.map((item, place) => [item, place + 1]));
  const shareOf = (share: number): Value => ({ item: 0, spelling: [], share });

  return async (event) => {
    if (!Object.entries(rules.where).every(([name, test]) => meets(field(event, name), name, test))) {
      return undefined;
    }
    const value = field(event, rules.value) ?? rules.fill ?? undefined;
    if (rules.test.one_of) {
      // A missing value is not one of them. Leaving its event out would let taking part depend on the value.
      return shareOf(Number(meets(value, rules.value, rules.test)));
    }
    if (value === undefined) {
      return undefined;
    }
    if (rules.kind === "frequency") {
      if (typeof value !== "string") {
        throw new TypeError(`${rules.value} should be text, not ${typeof value}.`);
      }
      const text = normalized(value);
      if (rules.dictionary) {
        return { ...shareOf(0), item: places.get(text) ?? 0 };
      }
      const item = Number(BigInt.asUintN(48, firstEightBytes(await sha256(text))));
      return { item, spelling: [...utf8(text).subarray(0, rules.longest)], share: 0 };
    }
    const number = numberOf(value, rules.value);
    if (rules.edges.length) {
      return { ...shareOf(0), item: 1 + rules.edges.filter((edge) => edge < number).length };
    }
    if (Object.keys(rules.test.limits).length) {
      return shareOf(Number(meets(number, rules.value, rules.test)));
    }
    const [lowest, highest] = rules.bounds;
    return shareOf((clamp(number, lowest, highest) - lowest) / (highest - lowest));
  };
}

/** Returns an event's value in each segment column. What is missing, or is not listed, is "other". */
export function segmentsOf(event: Fields, columns: MetricPlan["segments"]): string[] {
  return columns.map(({ name, values }) => {
    const text = firstCharacters(textOf(field(event, name) ?? "", name), LONGEST_SEGMENT);
    const value = stripped(text.replace(/[\p{C}\p{Z}]/gu, " "));
    return value && (!values || values.includes(value)) ? value : "other";
  });
}

export function clamp(number: number, lowest: number, highest: number): number {
  return number > lowest ? Math.min(number, highest) : lowest; // NaN becomes the lowest
}

function field(event: Fields, name: string): unknown {
  const value = Object.hasOwn(event, name) ? event[name] : undefined;
  const isMissing = value === null || Number.isNaN(value) || (typeof value === "string" && !stripped(value));
  return isMissing ? undefined : value;
}

function meets(value: unknown, name: string, { one_of, limits }: FieldTest): boolean {
  if (value === undefined) {
    return false;
  }
  if (one_of) {
    return one_of.includes(textOf(value, name));
  }
  const number = numberOf(value, name);
  const { above, below, at_least = number, at_most = number } = limits;
  const isBetween = (above === undefined || number > above) && (below === undefined || number < below);
  return isBetween && at_least <= number && number <= at_most;
}

function numberOf(value: unknown, name: string): number {
  if (typeof value !== "number" && typeof value !== "boolean") {
    throw new TypeError(`${name} should be a number or a boolean, not ${typeof value}.`);
  }
  return Number(value);
}

function textOf(value: unknown, name: string): string {
  if (!["string", "number", "boolean"].includes(typeof value)) {
    throw new TypeError(`${name} should be text, a number or a boolean, not ${typeof value}.`);
  }
  return normalized(String(value));
}

function normalized(text: string): string {
  const composed = firstCharacters(stripped(text), 4 * LONGEST_ITEM).normalize("NFC");
  return stripped(firstCharacters(composed, LONGEST_ITEM));
}

function firstCharacters(text: string, count: number): string {
  return text.length <= count ? text : [...text.slice(0, 2 * count)].slice(0, count).join("");
}

function stripped(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && SPACE.test(text.charAt(start))) start += 1;
  while (start < end && SPACE.test(text.charAt(end - 1))) end -= 1;
  return text.slice(start, end);
}

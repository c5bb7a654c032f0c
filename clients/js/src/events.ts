/** Reads an application's event by a metric's rules, as the gateway reads a row. */

import { firstEightBytes, sha256, utf8 } from "./hashes.js";
import type { CompiledPlan, FieldTest, MetricPlan, MetricRules } from "./plan.js";

export type Scalar = boolean | number | string | null | undefined;
type ByValue = CompiledPlan["by_value"];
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

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

/** Under a private filter, an event that does not count still makes the device active. Its weight is 0. */
export const NO_VALUE: Value = { item: 0, spelling: [], share: 0 };

/**
 * Returns a function that gives an event's value, or nothing if the event is to be left out.
 *
 * A field that cannot be read is the application's mistake, and throws. But a metric with a fill or a private filter
 * takes it for missing, as a gateway does: or whether the device takes part would depend on the value.
 */
export function eventReader(rules: MetricRules, byValue: ByValue = {}): (event: Fields) => Promise<Value | undefined> {
  const places = new Map(rules.dictionary?.map((item, place) => [item, place + 1]));
  const shareOf = (share: number): Value => ({ item: 0, spelling: [], share });
  const isStrict = rules.fill === null && !rules.private_filter;
  const leftOut = rules.private_filter ? NO_VALUE : undefined;
  const { value: name, test } = rules;
  const fill = { [name]: rules.fill };

  return async (event) => {
    const meets = ([name, { one_of, none_of, limits }]: [string, FieldTest]) =>
      (!one_of || listedAs(textOf(event, name, isStrict), one_of, byValue, name)) &&
      (!none_of || !listedAs(textOf(event, name, isStrict), none_of, byValue, name)) &&
      (!Object.keys(limits).length || isWithin(numberOf(event, name, isStrict), limits));
    if (!Object.entries(rules.where).every(meets)) {
      return leftOut;
    }
    if (test.one_of || rules.kind === "frequency") {
      const text = textOf(event, name, isStrict, !test.one_of) || textOf(fill, name);
      if (test.one_of) {
        // A missing value is not one of them. Leaving its event out would let taking part depend on the value.
        return shareOf(listedAs(text, test.one_of, byValue, name) ? 1 : 0);
      }
      if (!text) {
        return leftOut;
      }
      if (rules.dictionary) {
        return { ...shareOf(0), item: places.get(text) ?? 0 };
      }
      const item = Number(BigInt.asUintN(48, firstEightBytes(await sha256(text))));
      return { item, spelling: [...utf8(text).subarray(0, rules.longest)], share: 0 };
    }
    const number = numberOf(event, name, isStrict) ?? numberOf(fill, name);
    if (number === undefined) {
      return leftOut;
    }
    if (rules.edges.length) {
      return { ...shareOf(0), item: 1 + rules.edges.filter((edge) => edge < number).length };
    }
    if (Object.keys(test.limits).length) {
      return shareOf(Number(isWithin(number, test.limits)));
    }
    const [lowest, highest] = rules.bounds;
    return shareOf((clamp(number, lowest, highest) - lowest) / (highest - lowest));
  };
}

/** Returns an event's value in each segment column. What is missing, or is not listed, is "other". */
export function segmentsOf(event: Fields, columns: MetricPlan["segments"], byValue: ByValue = {}): string[] {
  return columns.map(({ name, values }) => {
    const cell = textOf(event, name);
    const text = firstCharacters(listedAs(cell, values ?? [], byValue, name) || cell, LONGEST_SEGMENT);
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

/** Returns which of some listed values a field's text is, or "". A listed number or boolean matches by value. */
function listedAs(text: string, values: string[], byValue: NonNullable<ByValue>, name: string): string {
  if (values.includes(text)) {
    return text;
  }
  const typed = (Object.hasOwn(byValue, name) && byValue[name]) || [];
  return values.find((each) => typed.includes(each) && numberIn(each) === numberIn(text)) ?? "";
}

/** Returns the number that text spells, with 1 and 0 for true and false, or NaN. */
function numberIn(text: string): number {
  if (/^(true|yes|[ty])$/i.test(text)) return 1;
  if (/^(false|no|[fn])$/i.test(text)) return 0;
  return NUMBER.test(text) ? Number(text) : Number.NaN;
}

function isWithin(number: number | undefined, limits: FieldTest["limits"]): boolean {
  if (number === undefined) {
    return false;
  }
  const { above, below, at_least = number, at_most = number } = limits;
  const isBetween = (above === undefined || number > above) && (below === undefined || number < below);
  return isBetween && at_least <= number && number <= at_most;
}

function numberOf(event: Fields, name: string, isStrict = true): number | undefined {
  const value = field(event, name);
  if (typeof value === "number" || typeof value === "boolean") {
    return Number(value);
  }
  if (isStrict && value !== undefined) {
    throw new TypeError(`${name} should be a number or a boolean, not ${typeof value}.`);
  }
  const text = typeof value === "string" ? stripped(value).toLowerCase() : "";
  if (text === "true" || text === "false") {
    return Number(text === "true");
  }
  return NUMBER.test(text) ? Number(text) : undefined;
}

/** Returns a field as a cell would be spelled, or "" if it is missing. An item should be text to begin with. */
function textOf(event: Fields, name: string, isStrict = true, isItem = false): string {
  const value = field(event, name) ?? "";
  const isSpelled = ["string", "number", "boolean"].includes(typeof value);
  if (isStrict && (isItem ? typeof value !== "string" : !isSpelled)) {
    throw new TypeError(`${name} should be text${isItem ? "" : ", a number or a boolean"}, not ${typeof value}.`);
  }
  return isSpelled ? normalized(String(value)) : "";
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

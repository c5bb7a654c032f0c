/** Public hashes. They spread ids and items around, and hide nothing. */

import { TICKS } from "./plan.js";

const wrapped = (number: bigint): bigint => BigInt.asUintN(64, number);

export const utf8 = (text: string): Uint8Array<ArrayBuffer> => new TextEncoder().encode(text);

export async function sha256(text: string): Promise<ArrayBuffer> {
  return crypto.subtle.digest("SHA-256", utf8(text));
}

export function firstEightBytes(bytes: ArrayBuffer): bigint {
  return new DataView(bytes).getBigUint64(0, true);
}

/** SplitMix64's output for a state. */
export function mix(number: bigint): bigint {
  let state = wrapped(number + 0x9e3779b97f4a7c15n);
  state = wrapped((state ^ (state >> 30n)) * 0xbf58476d1ce4e5b9n);
  state = wrapped((state ^ (state >> 27n)) * 0x94d049bb133111ebn);
  return state ^ (state >> 31n);
}

/** Returns the bucket of a voter's local test that an item falls in. */
export function bucketOf(item: number, salt: bigint, buckets: number): number {
  return (Number(BigInt.asIntN(64, mix(BigInt(item) ^ salt)) % BigInt(buckets)) + buckets) % buckets;
}

/** Returns a device's lot, between 0 and 1, which decides when it is called. */
export async function lotOf(digest: ArrayBuffer, fingerprint: string): Promise<number> {
  const { subtle } = crypto;
  const zeros = await subtle.importKey("raw", new Uint8Array(32), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  const label = await subtle.sign("HMAC", zeros, utf8(`ldpstream/1/${fingerprint}/role/0`));
  const key = await subtle.importKey("raw", label, "AES-CBC", false, ["encrypt"]);
  // With an IV of zeros, the first block of CBC is plain AES.
  const block = await subtle.encrypt({ name: "AES-CBC", iv: new Uint8Array(16) }, key, digest.slice(0, 16));
  return Number(firstEightBytes(block) >> 11n) / TICKS;
}

/** Returns the number of the metric that a device has for life. */
export function metricOf(digest: ArrayBuffer, fingerprint: string, shares: number[]): number {
  const lot = Number(mix(firstEightBytes(digest) ^ BigInt(`0x${fingerprint.slice(0, 15)}`)) & 0xffffffffn);
  const total = shares.reduce((sum, share) => sum + share);
  let sum = 0;
  for (const [metric, share] of shares.entries()) {
    sum += share;
    if (lot < Math.floor((sum / total) * 2 ** 32)) {
      return metric;
    }
  }
  return shares.length - 1;
}

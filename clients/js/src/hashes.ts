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

/** Returns the lot that follows from a device's id, under a plan that release 0.2.0 compiled. */
export async function lotOf(digest: ArrayBuffer, fingerprint: string): Promise<number> {
  const { subtle } = crypto;
  const zeros = await subtle.importKey("raw", new Uint8Array(32), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  const label = await subtle.sign("HMAC", zeros, utf8(`ldpstream/1/${fingerprint}/role/0`));
  const key = await subtle.importKey("raw", label, "AES-CBC", false, ["encrypt"]);
  // With an IV of zeros, the first block of CBC is plain AES.
  const block = await subtle.encrypt({ name: "AES-CBC", iv: new Uint8Array(16) }, key, digest.slice(0, 16));
  return Number(firstEightBytes(block) >> 11n) / TICKS;
}

/** Returns the key by which a bulletin names a segment's value. */
export async function segmentKey(value: string): Promise<string> {
  return String(firstEightBytes(await sha256(value)) >> 2n);
}

/** Where a device keeps its accounts. */
export interface Store {
  /**
   * Replaces the stored JSON value, which is `undefined` at first, by what `change` returns, and keeps every other
   * tab or process out meanwhile. If `change` throws or returns `undefined`, nothing is stored. What is `durable`
   * must survive a power cut once this resolves. `change` may be called more than once. `others` may be left out.
   */
  update(change: (stored: unknown, others?: unknown[]) => unknown, durable: boolean): Promise<void>;
}

/** What is stored cannot be trusted to say what has been spent. */
export class Damaged extends Error {}

/** Numbers that depend on values are stored as their bytes, since in JSON their length would depend on them too. */
export function toBase64(bytes: ArrayBuffer): string {
  return btoa(String.fromCharCode(...new Uint8Array(bytes)));
}

export function fromBase64(text: string): ArrayBuffer {
  const letters = atob(text);
  return new Uint8Array(letters.length).map((_, place) => letters.charCodeAt(place)).buffer;
}

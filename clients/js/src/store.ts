/** Where a device keeps its accounts. */
export interface Store {
  /**
   * Replaces the stored JSON value, which is `undefined` at first, by what `change` returns, and keeps every other
   * tab or process out meanwhile. If `change` throws or returns `undefined`, nothing is stored. What is `durable`
   * must survive a power cut once this resolves.
   */
  update(change: (stored: unknown) => unknown, durable: boolean): Promise<void>;
}

/** What is stored cannot be trusted to say what has been spent. */
export class Damaged extends Error {}

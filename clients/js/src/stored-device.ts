/** Reads what a store holds: whether it is a device, of which release, and whether it bars another study's. */

import { DEVICE_FORMAT, type Device } from "./device.js";
import { packedMemory } from "./local-test.js";
import { Damaged } from "./store.js";
import { packed, type Sum } from "./sums.js";

/** Returns a stored value as a device of this release's format, or throws. */
export function deviceOf(stored: unknown): Device {
  const device = stored as Device | null;
  if (!(device?.format === 1 || device?.format === DEVICE_FORMAT) || typeof device.hasSpent !== "boolean") {
    throw new Damaged("What is stored is not a device that this version knows.");
  }
  if (device.format === DEVICE_FORMAT) {
    return device;
  }
  // Release 0.2.0 stored sums and memory as plain JSON, of any size. It takes a later format for damage.
  const { plan, salt, active, memory, metric } = stored as Omit<Device, "active" | "memory"> & {
    active: { epoch: number; segments: string[]; sums: Sum[] }[];
    memory: Parameters<typeof packedMemory>[0];
  };
  return {
    ...device,
    format: DEVICE_FORMAT,
    isEnabled: true,
    memory: packedMemory(memory),
    active: active.map(({ epoch, segments, sums }) => ({
      epoch,
      metric: String(metric),
      segments: Object.fromEntries(plan.segments.map(({ name }, place) => [name, { value: segments[place] ?? "" }])),
      tables: [packed(sums, plan, BigInt(salt))],
    })),
  };
}

/** Returns whether a stored device has been used with a collector. */
export function isTiedTo(stored: unknown, collector: string): boolean {
  return Boolean((stored as Device | undefined)?.collectors?.includes(collector));
}

/**
 * Returns whether another study's device stops this one from reporting to a collector. Any edit makes another study,
 * and would otherwise give the user a second ε.
 *
 * Release 0.2.0 did not note the collector. A device that it stored may be this study before an edit, until its own
 * study's client says otherwise. So it bars a new device if it has a role. If it has none, it has spent nothing, and is
 * itself barred from this collector from now on. Whether it has spent its yes is secret, and so plays no part.
 */
export function isBarredBy(stored: unknown, device: Device, collector: string): boolean {
  const other = stored as Partial<Device> | null;
  if (!other?.turns || other.fingerprint === device.fingerprint) {
    return false;
  }
  return other.collectors ? isTiedTo(other, collector) : Boolean(device.collectors) && other.turns.role !== "none";
}

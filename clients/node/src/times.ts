/** Dates and milliseconds to protobuf, and back. */

import { within } from "./checks.js";
import type { Duration } from "./generated/google/protobuf/duration.js";
import type { Timestamp } from "./generated/google/protobuf/timestamp.js";

export const TEN_YEARS_MS = 3653 * 86_400_000;

/** A Date that also keeps the part of a time that is finer than a millisecond. */
export class PreciseDate extends Date {
  constructor(
    milliseconds: number,
    /** From 0 to 999,999, on top of `getTime()`. */
    readonly nanoseconds: number,
  ) {
    super(milliseconds);
    within("nanoseconds", nanoseconds, 0, 999_999);
  }
}

export function toTimestamp(name: string, date: Date): Timestamp {
  const year = date.getUTCFullYear();
  if (!(year >= 1 && year <= 9999)) {
    throw new RangeError(`${name} must be a valid Date in the years 1 to 9999`);
  }
  const seconds = Math.floor(date.getTime() / 1000);
  const beyond = date instanceof PreciseDate ? Math.floor(date.nanoseconds) : 0;
  return { seconds: BigInt(seconds), nanos: date.getUTCMilliseconds() * 1e6 + beyond };
}

export function fromTimestamp({ seconds, nanos }: Timestamp): Date {
  const milliseconds = Number(seconds) * 1000 + Math.floor(nanos / 1e6);
  const beyond = nanos % 1e6;
  return beyond > 0 ? new PreciseDate(milliseconds, beyond) : new Date(milliseconds);
}

export function toDuration(name: string, milliseconds: number): Duration {
  within(name, milliseconds, 0, TEN_YEARS_MS);
  return {
    seconds: BigInt(Math.floor(milliseconds / 1000)),
    nanos: Math.floor((milliseconds % 1000) * 1e6),
  };
}

export function fromDuration({ seconds, nanos }: Duration): number {
  return Number(seconds) * 1000 + nanos / 1e6;
}

/** Checks callers' arguments for mistakes that protobuf would silently turn into other data. */

const LONE_SURROGATE = /\p{Surrogate}/u;

export function kindOf(value: unknown): string {
  if (value === null) return "null";
  return typeof value === "object"
    ? ((value.constructor as { name: string } | undefined)?.name ?? "object")
    : typeof value;
}

export function text(name: string, value: unknown): string {
  if (typeof value !== "string") {
    throw new TypeError(`${name} must be a string, not ${kindOf(value)}`);
  }
  if (LONE_SURROGATE.test(value)) {
    throw new TypeError(`${name} has a lone surrogate, which UTF-8 cannot carry`);
  }
  return value;
}

/** Checks a boolean option, which is false if it is left out. */
export function flag(name: string, value: unknown = false): boolean {
  if (typeof value !== "boolean") {
    throw new TypeError(`${name} must be a boolean, not ${kindOf(value)}`);
  }
  return value;
}

export function within(name: string, value: unknown, least: number, most: number): number {
  if (typeof value !== "number") {
    throw new TypeError(`${name} must be a number, not ${kindOf(value)}`);
  }
  if (!(value >= least && value <= most)) {
    throw new RangeError(`${name} must be from ${least} to ${most}, not ${value}`);
  }
  return value;
}

export function count(name: string, value: unknown, most: number): number {
  const number = within(name, value, 1, most);
  if (!Number.isInteger(number)) throw new RangeError(`${name} must be whole, not ${number}`);
  return number;
}

/** Rejects unknown options, so that a misspelt `delayMs` or `ca` is not silently ignored. */
export function onlyKnown(options: object, known: readonly string[]): void {
  if (typeof options !== "object") {
    throw new TypeError(`options must be an object, not ${kindOf(options)}`);
  }
  for (const name of Object.keys(options)) {
    if (!known.includes(name)) {
      throw new TypeError(`there is no option "${name}"; there are ${known.join(", ")}`);
    }
  }
}

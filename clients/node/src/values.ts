/** Headers and arguments: plain JavaScript values to protobuf, and back. */

import { types } from "node:util";

import { kindOf, text } from "./checks.js";
import type * as wire from "./generated/exchanged/v1/message.js";
import { fromTimestamp, toTimestamp } from "./times.js";

/** A `bigint` is a 64-bit integer, and a `number` is a double. */
export type Value =
  null | string | bigint | number | boolean | Uint8Array | Date | readonly Value[] | Table;

export interface Table {
  readonly [name: string]: Value;
}

const MAX_DEPTH = 16;

/** `where` names the table in errors. */
export function toTable(where: string, table: unknown, depth = 0): Map<string, wire.Value> {
  if (!isPlain(table)) throw new TypeError(`${where} must be a plain object, not ${kindOf(table)}`);
  return new Map(
    Object.entries(table).map(([name, value]) => [
      text(`a name in ${where}`, name),
      { kind: toKind(`${where}[${JSON.stringify(name)}]`, value, depth) },
    ]),
  );
}

/** Sends whole numbers as integers, so that `{"x-max-length": 10}` works without a bigint. */
export function toArguments(table: Table = {}): Map<string, wire.Value> {
  const encoded = toTable("arguments", table);
  for (const value of encoded.values()) {
    if (value.kind?.$case === "doubleValue" && Number.isSafeInteger(value.kind.value)) {
      value.kind = { $case: "intValue", value: BigInt(value.kind.value) };
    }
  }
  return encoded;
}

function toKind(where: string, value: unknown, depth: number): wire.Value["kind"] {
  if (value === null) return undefined;
  if (typeof value === "string") return { $case: "stringValue", value: text(where, value) };
  if (typeof value === "number") return { $case: "doubleValue", value };
  if (typeof value === "boolean") return { $case: "boolValue", value };
  if (typeof value === "bigint") {
    if (BigInt.asIntN(64, value) !== value) {
      throw new RangeError(`${where} does not fit a signed 64-bit integer; send it as a string`);
    }
    return { $case: "intValue", value };
  }
  if (types.isUint8Array(value)) return { $case: "bytesValue", value: Buffer.from(value) };
  if (types.isDate(value)) return { $case: "timeValue", value: toTimestamp(where, value) };
  if (!Array.isArray(value) && !isPlain(value)) {
    throw new TypeError(
      `${where} is ${kindOf(value)}; use null, a string, a bigint, a number, a boolean, ` +
        "a Uint8Array, a Date, an array or a plain object",
    );
  }
  if (depth >= MAX_DEPTH) throw new RangeError(`${where} is nested more than ${MAX_DEPTH} deep`);
  if (!Array.isArray(value)) {
    return { $case: "tableValue", value: { fields: toTable(where, value, depth + 1) } };
  }
  const values = Array.from(value, (item, index) => ({
    kind: toKind(`${where}[${index}]`, item, depth + 1),
  }));
  return { $case: "listValue", value: { values } };
}

/** Does not compare with Object.prototype, since a test runner's sandbox has its own. */
function isPlain(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

export function fromTable(table: Map<string, wire.Value>): Table {
  return Object.fromEntries(Array.from(table, ([name, value]) => [name, fromValue(value)]));
}

function fromValue({ kind }: wire.Value): Value {
  if (!kind) return null;
  switch (kind.$case) {
    case "timeValue":
      return fromTimestamp(kind.value);
    case "listValue":
      return kind.value.values.map(fromValue);
    case "tableValue":
      return fromTable(kind.value.fields);
    default:
      return kind.value;
  }
}

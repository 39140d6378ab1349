/** Bindings and selections of delayed messages: as callers give them, and as the daemon takes them. */

import { kindOf, onlyKnown, text } from "./checks.js";
import type { CancelDelayedRequest } from "./generated/exchanged/v1/delay.js";
import type { Binding } from "./generated/exchanged/v1/topology.js";
import { toArguments, type Table } from "./values.js";

/** The destination is either a queue or an exchange. */
export interface BindOptions {
  queue?: string;
  exchange?: string;
  key?: string;
  arguments?: Table;
}

export type DelayedSelection = { sequence: bigint } | { messageId: string } | { all: true };

export function toBinding(source: string, options: BindOptions): Binding {
  onlyKnown(options, ["queue", "exchange", "key", "arguments"]);
  const { queue, exchange, key = "" } = options;
  if ((queue === undefined) === (exchange === undefined)) {
    throw new TypeError("give either a queue or an exchange as the destination");
  }
  const $case = queue === undefined ? "exchange" : "queue";
  return {
    source: text("source", source),
    destination: { $case, value: text($case, queue ?? exchange) },
    key: text("key", key),
    arguments: toArguments(options.arguments),
  };
}

export function toWhich(selection: DelayedSelection): CancelDelayedRequest["which"] {
  const entries: [string, unknown][] = Object.entries(selection);
  const [name, value] = (entries.length === 1 ? entries[0] : undefined) ?? [];
  if (name === "messageId") return { $case: name, value: text(name, value) };
  if (name === "all" && value === true) return { $case: name, value };
  if (name !== "sequence") throw new TypeError("give one of sequence, messageId and all: true");
  if (typeof value !== "bigint") {
    throw new TypeError(`sequence must be a bigint, not ${kindOf(value)}`);
  }
  if (BigInt.asUintN(64, value) !== value) throw new RangeError(`${value} is not a sequence`);
  return { $case: name, value };
}

/** Converts callers' declarations, bindings and selections to protobuf messages. */

import { flag, kindOf, onlyKnown, text } from "./checks.js";
import type { CancelDelayedRequest } from "./generated/exchanged/v1/delay.js";
import type { OwnQueue } from "./generated/exchanged/v1/messaging.js";
import type { Binding, Exchange, Queue } from "./generated/exchanged/v1/topology.js";
import { toArguments, type Table } from "./values.js";

export interface ExchangeOptions {
  /** It is deleted at the daemon's next start. */
  transient?: boolean;
  /** It is deleted when its last binding is removed. */
  autoDelete?: boolean;
  /** Nothing can be published to it. Bindings still lead to it. */
  internal?: boolean;
}

export interface QueueOptions {
  /** It is deleted at the daemon's next start. */
  transient?: boolean;
  /** It is deleted when its last consumer leaves. */
  autoDelete?: boolean;
  /** The daemon chooses a new name in place of an empty one. */
  generateName?: boolean;
}

export interface OwnQueueOptions {
  arguments?: Table;
  bindings?: { source: string; key?: string; arguments?: Table }[];
}

/** The destination is either a queue or an exchange. */
export interface BindOptions {
  queue?: string;
  exchange?: string;
  key?: string;
  arguments?: Table;
}

export type DelayedSelection = { sequence: bigint } | { messageId: string } | { all: true };

export function toExchange(
  name: string,
  type: string,
  args: Table | undefined,
  options: ExchangeOptions,
): Exchange {
  onlyKnown(options, ["transient", "autoDelete", "internal"]);
  return {
    name: text("name", name),
    type: text("type", type),
    arguments: toArguments(args),
    transient: flag("transient", options.transient),
    autoDelete: flag("autoDelete", options.autoDelete),
    internal: flag("internal", options.internal),
  };
}

export function toQueue(name: string, args: Table | undefined, options: QueueOptions): Queue {
  onlyKnown(options, ["transient", "autoDelete", "generateName"]);
  return {
    name: text("name", name),
    arguments: toArguments(args),
    transient: flag("transient", options.transient),
    autoDelete: flag("autoDelete", options.autoDelete),
    exclusive: false,
  };
}

export function toOwnQueue(queue: string, options: OwnQueueOptions): OwnQueue {
  onlyKnown(options, ["arguments", "bindings"]);
  const bindings = (options.bindings ?? []).map((each) => {
    onlyKnown(each, ["source", "key", "arguments"]);
    const { source, ...rest } = each;
    return toBinding(source, { ...rest, queue });
  });
  return { arguments: toArguments(options.arguments), bindings };
}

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

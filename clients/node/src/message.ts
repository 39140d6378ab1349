/** What a publisher sends, and its encoding. */

import { types } from "node:util";

import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { status } from "@grpc/grpc-js";

import { kindOf, onlyKnown, text, within } from "./checks.js";
import { typed } from "./errors.js";
import { Message } from "./generated/exchanged/v1/message.js";
import { PublishStreamRequest } from "./generated/exchanged/v1/messaging.js";
import { TEN_YEARS_MS, toDuration } from "./times.js";
import { toTable, type Table } from "./values.js";

export interface PublishOptions {
  headers?: Table;
  /** Sets the header x-delay, which only a delayed exchange acts on. */
  delayMs?: number;
  /** The longest wait in a queue before the message expires. */
  ttlMs?: number;
  /** Marks repeats of one publish, so that only the first is routed. */
  idempotencyKey?: string;
  messageId?: string;
  contentType?: string;
  correlationId?: string;
  replyTo?: string;
}

const OPTIONS: (keyof PublishOptions)[] = [
  "headers",
  "delayMs",
  "ttlMs",
  "idempotencyKey",
  "messageId",
  "contentType",
  "correlationId",
  "replyTo",
];
const DELAY_HEADER = "x-delay";
const MESSAGES_FIELD = 2;

// A request over 64 MiB would end the stream for every publish. The 512 bytes leave space for the
// virtual host's name.
const MAX_MESSAGE_BYTES = 64 * 2 ** 20 - 512;

/** `spareKey` is the idempotency key if the options have none. */
export function encodeMessage(
  exchange: string,
  routingKey: string,
  body: Uint8Array | string,
  options: PublishOptions,
  spareKey: string,
): Uint8Array {
  onlyKnown(options, OPTIONS);
  const encoded = Message.encode({
    exchange: text("exchange", exchange),
    routingKey: text("routingKey", routingKey),
    body: toBody(body),
    headers: toHeaders(options),
    messageId: text("messageId", options.messageId ?? ""),
    contentType: text("contentType", options.contentType ?? ""),
    correlationId: text("correlationId", options.correlationId ?? ""),
    replyTo: text("replyTo", options.replyTo ?? ""),
    idempotencyKey: text("idempotencyKey", options.idempotencyKey ?? "") || spareKey,
    ttl: options.ttlMs === undefined ? undefined : toDuration("ttlMs", options.ttlMs),
    amqp: undefined,
  }).finish();
  if (encoded.length > MAX_MESSAGE_BYTES) {
    throw typed(
      status.INVALID_ARGUMENT,
      `the message has ${encoded.length} bytes, and no request may have more than 64 MiB`,
      "MESSAGE_TOO_LARGE",
    );
  }
  return encoded;
}

function toBody(body: unknown): Buffer {
  if (typeof body === "string") return Buffer.from(text("body", body));
  if (types.isUint8Array(body)) return Buffer.from(body.buffer, body.byteOffset, body.length);
  throw new TypeError(`body must be a string or a Uint8Array, not ${kindOf(body)}`);
}

function toHeaders({ headers = {}, delayMs }: PublishOptions): Message["headers"] {
  const table = toTable("headers", headers);
  if (delayMs === undefined) return table;
  if (table.has(DELAY_HEADER)) {
    throw new TypeError(`give delayMs or an ${DELAY_HEADER} header, not both`);
  }
  // Round up, so that a message is never delivered early. A negative delay means no delay.
  const whole = Math.ceil(Math.max(0, within("delayMs", delayMs, -Infinity, TEN_YEARS_MS)));
  return table.set(DELAY_HEADER, { kind: { $case: "intValue", value: BigInt(whole) } });
}

/** A PublishStreamRequest of messages that are encoded already. */
export function encodeFrame(vhost: string, messages: Uint8Array[]): Uint8Array {
  const writer = PublishStreamRequest.encode({ vhost, messages: [] }, new BinaryWriter());
  for (const message of messages) {
    writer.tag(MESSAGES_FIELD, WireType.LengthDelimited).bytes(message);
  }
  return writer.finish();
}

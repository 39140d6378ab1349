/** A delivered message. */

import { onlyKnown, within } from "./checks.js";
import { Message } from "./generated/exchanged/v1/message.js";
import type * as wire from "./generated/exchanged/v1/messaging.js";
import type { Subscription } from "./subscription.js";
import { fromDuration, fromTimestamp, TEN_YEARS_MS } from "./times.js";
import { fromTable, type Table } from "./values.js";

/** Those of AMQP 0-9-1's properties that a delivery has no other field for. */
export interface AmqpProperties {
  contentEncoding?: string;
  deliveryMode?: number;
  priority?: number;
  /** Seconds since the Unix epoch. */
  timestamp?: bigint;
  type?: string;
  userId?: string;
  appId?: string;
  clusterId?: string;
}

/**
 * Settle it with `ack`, `requeue` or `reject`. These return at once, and only the first settlement
 * counts. Once the consumer has closed or reconnected they do nothing, since the message has been
 * requeued.
 */
export class Delivery {
  readonly body: Buffer;
  readonly exchange: string;
  readonly routingKey: string;
  readonly headers: Table;
  readonly messageId: string;
  readonly contentType: string;
  readonly correlationId: string;
  readonly replyTo: string;
  readonly idempotencyKey: string;
  readonly ttlMs: number | undefined;
  /** Undefined unless it was published over AMQP, or with such properties. */
  readonly amqp: AmqpProperties | undefined;
  readonly publishTime: Date;
  /** Unique in the virtual host. A message gets a new sequence each time it is routed. */
  readonly sequence: bigint;
  /** The sequence in the publisher's receipt. */
  readonly origin: bigint;
  /** Whether a consumer of this queue may have seen it already. */
  readonly redelivered: boolean;
  /** How often a consumer has requeued it, or left without settling it. */
  readonly returns: number;
  #unsettledOn: Subscription | undefined;

  /** @internal */
  constructor(delivery: wire.Delivery, subscription: Subscription) {
    const message = delivery.message ?? Message.create();
    this.body = message.body;
    this.exchange = message.exchange;
    this.routingKey = message.routingKey;
    this.headers = fromTable(message.headers);
    this.messageId = message.messageId;
    this.contentType = message.contentType;
    this.correlationId = message.correlationId;
    this.replyTo = message.replyTo;
    this.idempotencyKey = message.idempotencyKey;
    this.ttlMs = message.ttl && fromDuration(message.ttl);
    this.amqp = message.amqp && fromAmqp(message.amqp);
    this.publishTime = fromTimestamp(delivery.publishTime ?? { seconds: 0n, nanos: 0 });
    this.sequence = delivery.sequence;
    this.origin = delivery.origin || delivery.sequence;
    this.redelivered = delivery.redelivered;
    this.returns = delivery.returns;
    this.#unsettledOn = subscription;
  }

  /** Takes the message out of the queue: it has been handled. */
  ack(): void {
    this.#settle("ack");
  }

  /** Returns the message to its position in the queue, at once or after a delay. */
  requeue(options: { afterMs?: number } = {}): void {
    onlyKnown(options, ["afterMs"]);
    // Checked here: the daemon could only refuse it by ending the stream.
    this.#settle("requeue", within("afterMs", options.afterMs ?? 0, 0, TEN_YEARS_MS));
  }

  /** Rejects the message: it goes to the queue's dead-letter exchange, or is dropped. */
  reject(): void {
    this.#settle("reject");
  }

  #settle(verdict: "ack" | "requeue" | "reject", afterMs = 0): void {
    this.#unsettledOn?.settle(this.sequence, verdict, afterMs);
    this.#unsettledOn = undefined;
  }
}

function fromAmqp(properties: NonNullable<Message["amqp"]>): AmqpProperties {
  const entries = Object.entries(properties);
  return Object.fromEntries(
    entries.filter(([name, value]) => name !== "encoded" && value !== undefined),
  );
}

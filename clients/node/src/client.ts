/** The client: one connection to one virtual host. */

import { randomUUID } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";

import { openChannel, type StubClass } from "./channel.js";
import { flag, onlyKnown, text, within } from "./checks.js";
import { Connection } from "./connection.js";
import { Consumer, type ConsumeOptions } from "./consumer.js";
import { ClientClosedError } from "./errors.js";
import { DelayServiceService as delays } from "./generated/exchanged/v1/delay.js";
import {
  QueueStats,
  TopologyServiceService as topology,
} from "./generated/exchanged/v1/topology.js";
import { encodeMessage, type PublishOptions } from "./message.js";
import type { Receipt } from "./outbox.js";
import { Publisher } from "./publisher.js";
import {
  toBinding,
  toExchange,
  toQueue,
  toWhich,
  type BindOptions,
  type DelayedSelection,
  type ExchangeOptions,
  type QueueOptions,
} from "./requests.js";
import { SECURITY_OPTIONS, variable, type SecurityOptions } from "./security.js";
import { fromTable, type Table } from "./values.js";

export interface ClientOptions extends SecurityOptions {
  /** HOST:PORT. By default $EXCHANGED_SERVER, or 127.0.0.1:7672. */
  server?: string;
  /** By default $EXCHANGED_VHOST, or "/". */
  vhost?: string;
  /** How long a call waits for an unreachable or unresponsive daemon. By default 30 seconds. */
  timeoutMs?: number;
  /** Give each message an idempotency key, so that a resent message is stored only once. */
  deduplicate?: boolean;
}

export interface Queue {
  name: string;
  arguments: Table;
  ready: number;
  unacked: number;
  /** Requeued with a delay that has not passed yet. */
  waiting: number;
  consumers: number;
  transient: boolean;
  autoDelete: boolean;
  /** It belongs to one consumer (as its `ownQueue`) or to one AMQP connection. */
  exclusive: boolean;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Connects at first use, and batches and reconnects automatically. */
export class Client implements AsyncDisposable {
  readonly vhost: string;
  readonly #connection: Connection;
  readonly #publisher: Publisher;
  readonly #deduplicate: boolean;
  readonly #consumers = new Set<Consumer>();
  #closing: Promise<void> | undefined;

  constructor(options: ClientOptions = {}) {
    onlyKnown(options, ["server", "vhost", "timeoutMs", "deduplicate", ...SECURITY_OPTIONS]);
    const server = text("server", options.server ?? (variable("SERVER") || "127.0.0.1:7672"));
    const timeoutMs = within("timeoutMs", options.timeoutMs ?? 30_000, 1, LONGEST_TIMER_MS);
    this.vhost = text("vhost", options.vhost ?? (variable("VHOST") || "/"));
    this.#deduplicate = options.deduplicate ?? false;
    this.#connection = new Connection(openChannel(server, options), server, this.vhost, timeoutMs);
    this.#publisher = new Publisher(this.#connection);
  }

  /** Resolves once the daemon is serving, for a program that wants to fail early. */
  waitReady(): Promise<void> {
    return this.#connection.waitReady();
  }

  async declareVhost(name: string): Promise<void> {
    await this.#connection.call(topology.declareVhost, { name: text("name", name) });
  }

  async declareExchange(
    name: string,
    type: string,
    args?: Table,
    options: ExchangeOptions = {},
  ): Promise<void> {
    const exchange = toExchange(name, type, args, options);
    const request = { vhost: this.vhost, exchange, keepUnknownArguments: false };
    await this.#connection.call(topology.declareExchange, request);
  }

  /** Resolves to the queue's name. */
  async declareQueue(name: string, args?: Table, options: QueueOptions = {}): Promise<string> {
    const queue = toQueue(name, args, options);
    const generateName = flag("generateName", options.generateName) && name === "";
    const request = { vhost: this.vhost, queue, generateName, keepUnknownArguments: false };
    if (generateName) return (await this.#connection.callOnce(topology.declareQueue, request)).name;
    await this.#connection.call(topology.declareQueue, request);
    return name;
  }

  async bind(source: string, options: BindOptions): Promise<void> {
    await this.#connection.call(topology.bind, {
      vhost: this.vhost,
      binding: toBinding(source, options),
    });
  }

  async unbind(source: string, options: BindOptions): Promise<void> {
    await this.#connection.call(topology.unbind, {
      vhost: this.vhost,
      binding: toBinding(source, options),
    });
  }

  async getQueue(name: string): Promise<Queue> {
    const { queue, stats = QueueStats.create() } = await this.#connection.call(
      topology.getQueue,
      this.#named(name),
    );
    return {
      name,
      arguments: queue ? fromTable(queue.arguments) : {},
      ready: Number(stats.ready),
      unacked: Number(stats.unacked),
      waiting: Number(stats.waiting),
      consumers: stats.consumers,
      transient: queue?.transient ?? false,
      autoDelete: queue?.autoDelete ?? false,
      exclusive: queue?.exclusive ?? false,
    };
  }

  /** Resolves to the number of messages dropped. */
  async purgeQueue(name: string): Promise<number> {
    return Number(
      (await this.#connection.callOnce(topology.purgeQueue, this.#named(name))).dropped,
    );
  }

  /** Resolves to the number of messages dropped. */
  async deleteQueue(
    name: string,
    options: { ifUnused?: boolean; ifEmpty?: boolean } = {},
  ): Promise<number> {
    onlyKnown(options, ["ifUnused", "ifEmpty"]);
    const { ifUnused = false, ifEmpty = false } = options;
    const request = { ...this.#named(name), ifUnused, ifEmpty };
    return Number((await this.#connection.callOnce(topology.deleteQueue, request)).dropped);
  }

  /** Resolves to the number of delayed messages dropped. */
  async deleteExchange(name: string, options: { ifUnused?: boolean } = {}): Promise<number> {
    onlyKnown(options, ["ifUnused"]);
    const request = { ...this.#named(name), ifUnused: options.ifUnused ?? false };
    return Number((await this.#connection.callOnce(topology.deleteExchange, request)).dropped);
  }

  /** Resolves once the message is on disk. Messages are stored in the order of the calls. */
  publish(
    exchange: string,
    routingKey: string,
    body: Uint8Array | string,
    options: PublishOptions = {},
  ): Promise<Receipt> {
    // Not an async function: its promise would settle after those of flush() and close().
    try {
      this.#requireOpen();
      const keyed = this.#deduplicate && !options.idempotencyKey;
      const encoded = encodeMessage(exchange, routingKey, body, options, keyed ? randomUUID() : "");
      return this.#publisher.submit(encoded, keyed);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** Waits while 10,000 messages or 32 MiB are unconfirmed. */
  waitForRoom(): Promise<void> {
    return this.#publisher.outbox.waitForRoom();
  }

  /** Waits until every publish so far has resolved or rejected. It never rejects itself. */
  flush(): Promise<void> {
    return this.#publisher.outbox.drain();
  }

  /** Resolves once the daemon has confirmed the subscription. */
  async consume(queue: string, options: ConsumeOptions = {}): Promise<Consumer> {
    this.#requireOpen();
    const consumer: Consumer = new Consumer(this.#connection, queue, options, () =>
      this.#consumers.delete(consumer),
    );
    this.#consumers.add(consumer);
    await consumer.waitSubscribed();
    return consumer;
  }

  /** Resolves to the number of messages cancelled. One that was already due is not counted. */
  async cancelDelayed(exchange: string, selection: DelayedSelection): Promise<number> {
    const request = {
      vhost: this.vhost,
      exchange: text("exchange", exchange),
      which: toWhich(selection),
    };
    return Number((await this.#connection.callOnce(delays.cancelDelayed, request)).cancelled);
  }

  /** A generated stub from "exchanged/v1", on this client's connection and with its credentials. */
  stub<Stub>(type: StubClass<Stub>): Stub {
    this.#requireOpen();
    return this.#connection.stub(type);
  }

  /** Flushes the publishes, closes the consumers, and lets the process exit. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    // Publishes first, so that a handler which waits for its confirm can still acknowledge.
    await this.#publisher.close();
    await nextTurn();
    const closed = await Promise.allSettled([...this.#consumers].map((each) => each.close()));
    this.#connection.close();
    for (const each of closed) if (each.status === "rejected") throw each.reason;
  }

  #requireOpen(): void {
    if (this.#closing) throw new ClientClosedError();
  }

  #named(name: string): { vhost: string; name: string } {
    return { vhost: this.vhost, name: text("name", name) };
  }
}

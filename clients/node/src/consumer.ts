/** The consumer loop: it buffers deliveries, and subscribes again after a broken connection. */

import { setTimeout as sleep } from "node:timers/promises";

import { status } from "@grpc/grpc-js";

import { count, flag, onlyKnown, text } from "./checks.js";
import { log, type Connection } from "./connection.js";
import { Delivery } from "./delivery.js";
import {
  ClientClosedError,
  FailedPreconditionError,
  NotFoundError,
  typed,
  UnavailableError,
} from "./errors.js";
import type { Subscribe } from "./generated/exchanged/v1/messaging.js";
import { toOwnQueue, type OwnQueueOptions } from "./requests.js";
import { Subscription } from "./subscription.js";
import { backoff, Change } from "./waiting.js";

export interface ConsumeOptions {
  /** How many deliveries may be unsettled at once, up to 65,535. By default 100. */
  prefetch?: number;
  /** The loop ends after this many. No further message leaves the queue. */
  limit?: number;
  /** Aborting it ends the loop, without an error, once the current delivery is handled. */
  signal?: AbortSignal;
  /** Be the queue's only consumer, or be refused. */
  exclusive?: boolean;
  /**
   * Declare and bind an exclusive queue, which is deleted when this consumer ends. If its name is
   * empty, the daemon generates one. After a reconnect the consumer gets a new, empty queue.
   */
  ownQueue?: OwnQueueOptions;
}

const TAKEN = ["EXCLUSIVE_CONSUMER", "QUEUE_LOCKED"];

/** For `for await`. Several loops may share one consumer, which closes when the last ends. */
export class Consumer implements AsyncIterable<Delivery>, AsyncDisposable {
  readonly #connection: Connection;
  readonly #request: Omit<Subscribe, "limit">;
  readonly #signal: AbortSignal | undefined;
  readonly #onClosed: () => void;
  readonly #changed = new Change();
  readonly #stopping = new AbortController();
  readonly #running: Promise<void>;
  /** Deliveries come in at the end of `#arrived`, and leave from the end of `#next`. */
  #arrived: Delivery[] = [];
  #next: Delivery[] = [];
  /** How many more deliveries the loops may take before the limit. */
  #wanted: number;
  #loops = 0;
  #queue: string;
  /** The latest subscription that the daemon has confirmed. */
  #subscription: Subscription | undefined;
  #error: Error | undefined;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(
    connection: Connection,
    queue: string,
    options: ConsumeOptions,
    onClosed: () => void,
  ) {
    onlyKnown(options, ["prefetch", "limit", "signal", "exclusive", "ownQueue"]);
    const { prefetch = 100, limit, signal, exclusive, ownQueue } = options;
    this.#connection = connection;
    this.#queue = text("queue", queue);
    this.#request = {
      vhost: connection.vhost,
      queue,
      prefetch: count("prefetch", prefetch, 65_535),
      exclusive: flag("exclusive", exclusive),
      ownQueue: ownQueue === undefined ? undefined : toOwnQueue(queue, ownQueue),
    };
    this.#wanted = limit === undefined ? Infinity : count("limit", limit, Number.MAX_SAFE_INTEGER);
    this.#onClosed = onClosed;
    this.#signal = signal;
    signal?.addEventListener("abort", this.#wake);
    this.#running = this.#run();
  }

  /** The queue's name. A generated name changes after a reconnect. */
  get queue(): string {
    return this.#queue;
  }

  /** @internal */
  async waitSubscribed(): Promise<void> {
    while (!this.#subscription && !this.#error && !this.#over) await this.#changed.wait();
    if (this.#subscription || this.#signal?.aborted) return;
    await this.close();
    throw this.#error ?? new ClientClosedError();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Delivery, void> {
    this.#loops += 1;
    try {
      while (!this.#over) {
        if (this.#error) throw this.#error;
        const delivery = this.#take();
        if (delivery) yield delivery;
        else await this.#changed.wait();
      }
    } finally {
      this.#loops -= 1;
      if (this.#loops === 0) {
        // Prefer the error that ended the consumer to the one about unconfirmed settlements.
        await this.close().catch((error: unknown) => {
          throw this.#error ?? error;
        });
      }
    }
  }

  /** Waits until the settlements are on disk. Unsettled deliveries are requeued. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  get #over(): boolean {
    return this.#wanted === 0 || this.#stopping.signal.aborted || this.#signal?.aborted === true;
  }

  readonly #wake = () => {
    this.#changed.announce();
  };

  #take(): Delivery | undefined {
    if (this.#next.length === 0) this.#next = this.#arrived.splice(0).reverse();
    const delivery = this.#next.pop();
    if (delivery && --this.#wanted === 0) this.#wake();
    return delivery;
  }

  async #close(): Promise<void> {
    const subscription = this.#subscription;
    this.#stopping.abort();
    this.#signal?.removeEventListener("abort", this.#wake);
    this.#wake();
    subscription?.finish();
    const timer = setTimeout(() => subscription?.cancel(), this.#connection.timeoutMs);
    await this.#running;
    clearTimeout(timer);
    this.#onClosed();
    const queueIsGone = this.#request.ownQueue || this.#error instanceof NotFoundError;
    if (subscription?.inDoubt && !queueIsGone) {
      throw typed(
        status.UNAVAILABLE,
        `the daemon at ${this.#connection.server} did not confirm the settlements on queue ` +
          `${JSON.stringify(this.#queue)}; those messages may be delivered again`,
      );
    }
  }

  async #run(): Promise<void> {
    try {
      while (!this.#over) {
        const { ended } = await this.#open();
        const error = await ended;
        this.#arrived = [];
        this.#next = [];
        if (!error) return;
        if (!(error instanceof UnavailableError)) throw error;
        log("consuming from %s broke off: %s", this.#connection.server, error.message);
        await sleep(backoff().next().value);
      }
    } catch (error) {
      if (!(error instanceof ClientClosedError)) this.#error = error as Error;
      this.#wake();
    }
  }

  /** Subscribes, retrying while the daemon still holds the queue for a broken earlier stream. */
  async #open(): Promise<Subscription> {
    const until = this.#stopping.signal;
    const deadline = performance.now() + this.#connection.timeoutMs;
    const pauses = backoff();
    for (;;) {
      try {
        return await this.#connection.retry((signal) => this.#subscribe(signal), { until });
      } catch (error) {
        const taken = error instanceof FailedPreconditionError && TAKEN.includes(error.reason);
        if (!taken || !this.#subscription || performance.now() > deadline) throw error;
      }
      await sleep(pauses.next().value, undefined, { signal: until }).catch(() => undefined);
    }
  }

  #subscribe(signal: AbortSignal): Promise<Subscription> {
    const request = {
      ...this.#request,
      limit: this.#wanted === Infinity ? 0n : BigInt(this.#wanted),
    };
    return new Promise((resolve, reject) => {
      const cancel = () => {
        subscription.cancel();
      };
      signal.addEventListener("abort", cancel);
      const subscription = new Subscription(this.#connection, request, ({ deliveries, queue }) => {
        if (this.#subscription !== subscription) {
          this.#subscription = subscription;
          if (queue) this.#queue = queue;
          signal.removeEventListener("abort", cancel);
          resolve(subscription);
        }
        for (const each of deliveries) this.#arrived.push(new Delivery(each, subscription));
        this.#wake();
      });
      void subscription.ended.then((error) => {
        signal.removeEventListener("abort", cancel);
        if (error) reject(error);
      });
    });
  }
}

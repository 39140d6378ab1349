/** Sends the outbox over a PublishStream, and reconnects when the stream breaks. */

import { log, type Connection, type Method } from "./connection.js";
import { UnavailableError, type ExchangedError } from "./errors.js";
import {
  MessagingServiceService,
  type PublishStreamResponse,
} from "./generated/exchanged/v1/messaging.js";
import { encodeFrame } from "./message.js";
import { Outbox, type Receipt } from "./outbox.js";
import type { Stream } from "./stream.js";
import { backoff } from "./waiting.js";

const PUBLISH_ENCODED: Method<Uint8Array, PublishStreamResponse> = {
  ...MessagingServiceService.publishStream,
  requestSerialize: (frame) => Buffer.from(frame.buffer, frame.byteOffset, frame.length),
};

export class Publisher {
  readonly outbox = new Outbox();
  readonly #connection: Connection;
  #stream: Stream<Uint8Array, PublishStreamResponse> | undefined;
  #scheduled = false;
  #pauses = backoff();
  #pause: NodeJS.Timeout | undefined;
  /** The timeout. It runs while anything is unconfirmed, and each confirm resets it. */
  #clock: NodeJS.Timeout | undefined;
  #outage: UnavailableError | undefined;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  submit(encoded: Uint8Array, keyed: boolean): Promise<Receipt> {
    if (!this.#scheduled) {
      // What is published in this turn of the event loop shares a frame.
      this.#scheduled = true;
      setImmediate(() => {
        this.#scheduled = false;
        this.#send();
      });
    }
    return this.outbox.add(encoded, keyed);
  }

  async close(): Promise<void> {
    await this.outbox.drain();
    this.#disconnect();
  }

  #send(): void {
    if (this.outbox.empty || this.#pause) return;
    this.#clock ??= setTimeout(() => {
      this.#fail(this.#connection.timedOut(this.#outage));
    }, this.#connection.timeoutMs);
    const stream = (this.#stream ??= this.#connect());
    for (let messages; (messages = this.outbox.nextToSend());) {
      stream.send(encodeFrame(this.#connection.vhost, messages));
    }
  }

  #connect(): Stream<Uint8Array, PublishStreamResponse> {
    const stream = this.#connection.stream(PUBLISH_ENCODED, (confirm) => {
      this.outbox.confirmOldest(confirm);
      this.#startAfresh();
      this.#send();
    });
    void stream.ended.then((error) => {
      if (!error || stream !== this.#stream) return;
      if (error instanceof UnavailableError) this.#reconnect(error);
      else this.#fail(error);
    });
    return stream;
  }

  #reconnect(error: UnavailableError): void {
    if (!this.#outage)
      log("publishing to %s broke off: %s", this.#connection.server, error.message);
    this.#outage = error;
    this.#stream = undefined;
    this.outbox.rewind();
    this.#pause = setTimeout(() => {
      this.#pause = undefined;
      this.#send();
    }, this.#pauses.next().value);
  }

  #fail(error: ExchangedError): void {
    this.#disconnect();
    this.outbox.failAll(error);
  }

  #disconnect(): void {
    this.#stream?.cancel();
    clearTimeout(this.#pause);
    this.#stream = this.#pause = undefined;
    this.#startAfresh();
  }

  #startAfresh(): void {
    clearTimeout(this.#clock);
    this.#clock = this.#outage = undefined;
    this.#pauses = backoff();
  }
}

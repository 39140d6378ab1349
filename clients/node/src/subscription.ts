/**
 * One Consume stream, and the settlements that wait to be sent on it.
 *
 * On a later stream, the same sequence is a different delivery, which an old settlement must not
 * affect. So settlements that are made after this stream has ended are discarded.
 */

import type { Connection } from "./connection.js";
import type { ExchangedError } from "./errors.js";
import * as wire from "./generated/exchanged/v1/messaging.js";
import type { Stream } from "./stream.js";
import { toDuration } from "./times.js";

export class Subscription {
  /** Whether the daemon has confirmed the subscription, and the stream has not ended. */
  live = false;
  /** Whether there are settlements that may not be on disk. Only a clean end rules that out. */
  inDoubt = false;
  readonly ended: Promise<ExchangedError | undefined>;
  readonly #stream: Stream<wire.ConsumeRequest, wire.ConsumeResponse>;
  /** A Settle has a single requeue delay, so there is one Settle for each delay. */
  readonly #byPause = new Map<number, wire.Settle>();
  #finishing = false;

  constructor(
    connection: Connection,
    subscribe: wire.Subscribe,
    receive: (response: wire.ConsumeResponse) => void,
  ) {
    this.#stream = connection.stream(wire.MessagingServiceService.consume, (response) => {
      this.live = true;
      if (!this.#finishing) receive(response);
    });
    this.#stream.send({ action: { $case: "subscribe", value: subscribe } });
    this.ended = this.#stream.ended.then((error) => {
      this.live = false;
      if (!error) this.inDoubt = false;
      return error;
    });
  }

  settle(sequence: bigint, verdict: "ack" | "requeue" | "reject", afterMs: number): void {
    if (this.#finishing) return;
    this.inDoubt = true;
    if (!this.live) return;
    if (this.#byPause.size === 0)
      setImmediate(() => {
        this.#flush();
      });
    let settle = this.#byPause.get(afterMs);
    if (!settle) {
      const requeueAfter = afterMs ? toDuration("afterMs", afterMs) : undefined;
      this.#byPause.set(afterMs, (settle = { ack: [], requeue: [], reject: [], requeueAfter }));
    }
    settle[verdict].push(sequence);
  }

  #flush(): void {
    for (const value of this.live ? this.#byPause.values() : []) {
      this.#stream.send({ action: { $case: "settle", value } });
    }
    this.#byPause.clear();
  }

  /** Sends the last settlements, and then the half-close. */
  finish(): void {
    this.#flush();
    this.#finishing = true;
    this.#stream.halfClose();
  }

  cancel(): void {
    this.#stream.cancel();
  }
}

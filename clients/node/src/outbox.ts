/** Unconfirmed publishes, in batches, and their receipts. */

import { typed, type ExchangedError } from "./errors.js";
import * as wire from "./generated/exchanged/v1/messaging.js";
import { Change } from "./waiting.js";

const BATCH_MESSAGES = 1_000;
const BATCH_BYTES = 2 ** 20;
const BATCHES_IN_FLIGHT = 4;
const WINDOW_MESSAGES = 10_000;
const WINDOW_BYTES = 32 * 2 ** 20;

export type Outcome = "routed" | "unrouted" | "delayed" | "duplicate";

/** The daemon's confirmation that a message is on disk. */
export interface Receipt {
  sequence: bigint;
  outcome: Outcome;
  /** For a duplicate, the receipt of the first publish with its idempotency key. */
  duplicateOf?: Receipt;
}

const OUTCOMES: Partial<Record<wire.Outcome, Outcome>> = {
  [wire.Outcome.OUTCOME_ROUTED]: "routed",
  [wire.Outcome.OUTCOME_UNROUTED]: "unrouted",
  [wire.Outcome.OUTCOME_DELAYED]: "delayed",
  [wire.Outcome.OUTCOME_DUPLICATE]: "duplicate",
};

interface Publish {
  encoded: Uint8Array;
  /** The client generated its idempotency key. */
  keyed: boolean;
  resolve: (receipt: Receipt) => void;
  reject: (error: ExchangedError) => void;
}

interface Batch {
  publishes: Publish[];
  bytes: number;
  done: Change;
}

export class Outbox {
  /** Oldest first. The first `#sent` of them are in flight. */
  #batches: Batch[] = [];
  #sent = 0;
  #messages = 0;
  #bytes = 0;
  readonly #shrunk = new Change();

  get empty(): boolean {
    return this.#messages === 0;
  }

  add(encoded: Uint8Array, keyed: boolean): Promise<Receipt> {
    const batch = this.#batchFor(encoded.length);
    batch.bytes += encoded.length;
    this.#bytes += encoded.length;
    this.#messages += 1;
    return new Promise((resolve, reject) =>
      batch.publishes.push({ encoded, keyed, resolve, reject }),
    );
  }

  #batchFor(bytes: number): Batch {
    const open = this.#batches.length > this.#sent ? this.#batches.at(-1) : undefined;
    if (open && open.publishes.length < BATCH_MESSAGES && open.bytes + bytes <= BATCH_BYTES) {
      return open;
    }
    const batch = { publishes: [], bytes: 0, done: new Change() };
    this.#batches.push(batch);
    return batch;
  }

  async waitForRoom(): Promise<void> {
    while (this.#messages >= WINDOW_MESSAGES || this.#bytes >= WINDOW_BYTES) {
      await this.#shrunk.wait();
    }
  }

  /** Waits until everything added so far is confirmed or has failed. */
  async drain(): Promise<void> {
    await this.#batches.at(-1)?.done.wait();
  }

  /** Returns nothing while enough batches are in flight, which lets batches grow under load. */
  nextToSend(): Uint8Array[] | undefined {
    const batch = this.#batches[this.#sent];
    if (!batch || this.#sent >= BATCHES_IN_FLIGHT) return undefined;
    this.#sent += 1;
    return batch.publishes.map(({ encoded }) => encoded);
  }

  /** Queues the batches that were in flight to be sent again. */
  rewind(): void {
    this.#sent = 0;
  }

  confirmOldest(confirm: wire.PublishStreamResponse): void {
    const batch = this.#batches.shift();
    if (!batch) return;
    this.#sent -= 1;
    const refusals = new Map(confirm.refusals.map((refusal) => [refusal.index, refusal]));
    const firsts = new Map(confirm.duplicates.map((first) => [first.index, first]));
    batch.publishes.forEach(({ keyed, resolve, reject }, index) => {
      const refusal = refusals.get(index);
      const first = firsts.get(index);
      const own = receipt(confirm.firstSequence + BigInt(index), confirm.outcomes[index]);
      if (refusal) {
        reject(typed(refusal.code, refusal.detail, refusal.reason));
      } else if (first) {
        const duplicateOf = receipt(first.sequence, first.outcome);
        // If the client generated the key, the first publish was this same message, sent before the
        // connection broke.
        resolve(keyed ? duplicateOf : { ...own, duplicateOf });
      } else {
        resolve(own);
      }
    });
    this.#finish(batch);
  }

  failAll(error: ExchangedError): void {
    this.#sent = 0;
    for (const batch of this.#batches.splice(0)) {
      for (const { reject } of batch.publishes) reject(error);
      this.#finish(batch);
    }
  }

  #finish(batch: Batch): void {
    this.#messages -= batch.publishes.length;
    this.#bytes -= batch.bytes;
    batch.done.announce();
    this.#shrunk.announce();
  }
}

/** An outcome that this client does not know is reported as "unrouted", which promises least. */
function receipt(sequence: bigint, outcome = wire.Outcome.OUTCOME_UNSPECIFIED): Receipt {
  return { sequence, outcome: OUTCOMES[outcome] ?? "unrouted" };
}

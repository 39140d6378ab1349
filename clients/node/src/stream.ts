/** A bidirectional call. Its end is reported once, after its last response. */

import { status, type ClientDuplexStream, type StatusObject } from "@grpc/grpc-js";

import { fromStatus, typed, type ExchangedError } from "./errors.js";

export class Stream<Request, Response> {
  /** Resolves to the error, or to nothing for the OK that answers a half-close. */
  readonly ended: Promise<ExchangedError | undefined>;
  readonly #call: ClientDuplexStream<Request, Response>;
  #cancelled = false;

  constructor(call: ClientDuplexStream<Request, Response>, receive: (response: Response) => void) {
    this.#call = call;
    call.on("data", (response: Response) => {
      if (!this.#cancelled) receive(response);
    });
    // The status event has the same error. It can come before the last responses, so wait for the
    // end event too.
    call.on("error", () => undefined);
    this.ended = Promise.all([
      new Promise<StatusObject>((resolve) => call.once("status", resolve)),
      new Promise((resolve) => call.once("end", resolve)),
    ]).then(([last]) => {
      if (last.code !== status.OK) return fromStatus(last);
      if (call.writableEnded) return undefined;
      return typed(status.UNAVAILABLE, "the daemon ended the stream");
    });
  }

  send(request: Request): void {
    this.#call.write(request);
  }

  halfClose(): void {
    this.#call.end();
  }

  /** No response is passed on after this. */
  cancel(): void {
    this.#cancelled = true;
    this.#call.cancel();
  }
}

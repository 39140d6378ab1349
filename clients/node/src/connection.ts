/** Calls and streams to one virtual host, with their timeouts and retries. */

import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { debuglog } from "node:util";

import { BinaryReader } from "@bufbuild/protobuf/wire";
import { Client, connectivityState, status } from "@grpc/grpc-js";

import type { StubMaker } from "./channel.js";
import {
  ClientClosedError,
  fromStatus,
  typed,
  UnavailableError,
  type ExchangedError,
} from "./errors.js";
import { Stream } from "./stream.js";
import { backoff } from "./waiting.js";

/** An entry of a generated service definition. */
export interface Method<Request, Response> {
  path: string;
  requestSerialize: (request: Request) => Buffer;
  responseDeserialize: (bytes: Buffer) => Response;
}

export const log = debuglog("exchanged");

const SERVING = 1;
const IS_SERVING: Method<undefined, boolean> = {
  path: "/grpc.health.v1.Health/Check",
  requestSerialize: () => Buffer.alloc(0),
  responseDeserialize(bytes) {
    const reader = new BinaryReader(bytes);
    return bytes.length > 0 && reader.tag()[0] === 1 && reader.int32() === SERVING;
  },
};

export class Connection {
  readonly #grpc: Client;
  readonly #closed = new AbortController();

  constructor(
    readonly stub: StubMaker,
    readonly server: string,
    readonly vhost: string,
    readonly timeoutMs: number,
  ) {
    this.#grpc = stub(Client);
    setMaxListeners(0, this.#closed.signal);
  }

  /** Makes a call that is safe to repeat. */
  call<Request, Response>(method: Method<Request, Response>, request: Request): Promise<Response> {
    return this.retry((signal) => this.#attempt(method, request, signal));
  }

  /** Makes a call without retries, because a repeat could destroy newer data or miscount. */
  async callOnce<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
  ): Promise<Response> {
    await this.waitReady();
    return this.retry(
      async (signal) => {
        try {
          return await this.#attempt(method, request, signal);
        } catch (error) {
          if (signal.aborted || !(error instanceof UnavailableError)) throw error;
          throw typed(
            status.UNAVAILABLE,
            `lost the daemon at ${this.server} (${error.message}); ` +
              "the request may have taken effect, and was not repeated",
            error.reason,
          );
        }
      },
      { once: true },
    );
  }

  waitReady(): Promise<void> {
    return this.retry(async (signal) => {
      if (!(await this.#attempt(IS_SERVING, undefined, signal))) {
        throw typed(status.UNAVAILABLE, "it is starting or stopping");
      }
    });
  }

  /**
   * Repeats `attempt` while the daemon is unavailable, until the time is up, the client is closed
   * or `until` is aborted. `attempt` has to fail as soon as its signal says so.
   */
  async retry<Result>(
    attempt: (signal: AbortSignal) => Promise<Result>,
    { once = false, until = this.#closed.signal }: { once?: boolean; until?: AbortSignal } = {},
  ): Promise<Result> {
    const limit = new AbortController();
    const { signal } = limit;
    const abort = () => {
      limit.abort();
    };
    const timer = setTimeout(abort, this.timeoutMs);
    until.addEventListener("abort", abort);
    let cause: UnavailableError | undefined;
    try {
      for (const pause of backoff()) {
        if (until.aborted || signal.aborted) break;
        try {
          return await attempt(signal);
        } catch (error) {
          if (limit.signal.aborted) break;
          if (once || !(error instanceof UnavailableError)) throw error;
          cause = error;
        }
        await sleep(pause, undefined, { signal }).catch(() => undefined);
      }
      throw until.aborted ? new ClientClosedError() : this.timedOut(cause);
    } finally {
      clearTimeout(timer);
      until.removeEventListener("abort", abort);
    }
  }

  #attempt<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    signal: AbortSignal,
  ): Promise<Response> {
    return new Promise((resolve, reject) => {
      // Encoded here, since gRPC would report a failure to encode like a broken connection.
      const encoded = method.requestSerialize(request);
      const cancel = () => {
        call.cancel();
      };
      const call = this.#grpc.makeUnaryRequest(
        method.path,
        (bytes: Buffer) => bytes,
        method.responseDeserialize,
        encoded,
        (error, response) => {
          signal.removeEventListener("abort", cancel);
          if (error) reject(fromStatus(error));
          else resolve(response as Response);
        },
      );
      signal.addEventListener("abort", cancel);
    });
  }

  stream<Request, Response>(
    method: Method<Request, Response>,
    receive: (response: Response) => void,
  ): Stream<Request, Response> {
    const { path, requestSerialize, responseDeserialize } = method;
    return new Stream(
      this.#grpc.makeBidiStreamRequest(path, requestSerialize, responseDeserialize),
      receive,
    );
  }

  /** Builds the error for a timeout. `cause` is the error of the last failed attempt. */
  timedOut(cause: ExchangedError | undefined): ExchangedError {
    const time = `within ${this.timeoutMs / 1000} s`;
    if (!cause && this.#grpc.getChannel().getConnectivityState(false) === connectivityState.READY) {
      return typed(status.DEADLINE_EXCEEDED, `the daemon at ${this.server} did not answer ${time}`);
    }
    const why =
      cause?.message.replace(/^.*Last error: (Error: )?|\.? Resolution note: *$/g, "") ??
      "no answer";
    return typed(
      status.UNAVAILABLE,
      `no daemon was serving at ${this.server} ${time} (${why}); ` +
        "check the address, the TLS settings, and that `exchanged serve` is running",
      cause?.reason,
    );
  }

  close(): void {
    this.#closed.abort();
    this.#grpc.close();
  }
}

/** The tests' side of tests/interop/test_node.py, which runs the daemon and takes orders on it. */

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { read, readSync, writeSync } from "node:fs";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

import { Client, type ClientOptions, type Consumer, type Delivery } from "exchanged";

const PATIENCE_MS = 120_000;
const ORDERS = Number(process.env.ORDERS_FD);

type Order = "kill" | "start" | "freeze" | "revoke";

/** Blocks the event loop until it is done, so the client meets the change in a known state. */
export function daemon(...orders: Order[]): void {
  for (const order of orders) {
    writeSync(ORDERS, `${order}\n`);
    assert.equal(readSync(ORDERS, Buffer.alloc(1)), 1);
  }
}

/** Does not block, since a daemon that stops in good order waits for its clients. */
export async function restartGently(): Promise<void> {
  writeSync(ORDERS, "terminate\n");
  await promisify(read)(ORDERS, Buffer.alloc(1), 0, 1, null);
  daemon("start");
}

/** A client that closes with the test. */
export function connect(t: TestContext, options: ClientOptions = {}): Client {
  const client = new Client({ timeoutMs: PATIENCE_MS, ...options });
  t.after(() => client.close());
  return client;
}

/** The same in a new virtual host, which has the queue "q". */
export async function fresh(t: TestContext, options: ClientOptions = {}): Promise<Client> {
  const vhost = randomUUID();
  const client = connect(t, { vhost, ...options });
  await client.declareVhost(vhost);
  await client.declareQueue("q");
  return client;
}

export function numbers(count: number): string[] {
  return Array.from({ length: count }, (_, n) => String(n));
}

export function publishAll(client: Client, bodies: string[]) {
  return Promise.all(bodies.map((body) => client.publish("", "q", body)));
}

export async function take(client: Client, limit: number, queue = "q"): Promise<Delivery[]> {
  const taken = [];
  for await (const delivery of await client.consume(queue, { limit, prefetch: 1000 })) {
    taken.push(delivery);
    delivery.ack();
  }
  return taken;
}

export function bodies(deliveries: Delivery[]): string[] {
  return deliveries.map(({ body }) => body.toString());
}

/** Steps through a loop by hand. */
export function stepper(consumer: Consumer): () => Promise<Delivery> {
  const loop = consumer[Symbol.asyncIterator]();
  return async () => (await loop.next()).value ?? assert.fail("the loop has ended");
}

export async function counts(client: Client): Promise<[ready: number, unacked: number]> {
  const { ready, unacked } = await client.getQueue("q");
  return [ready, unacked];
}

export async function until(condition: () => Promise<boolean>): Promise<void> {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await condition())) {
    assert(Date.now() < deadline, "the condition never came true");
    await sleep(20);
  }
}

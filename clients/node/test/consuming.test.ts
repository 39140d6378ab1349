import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";

import { bodies, connect, counts, fresh, numbers, publishAll, stepper, take } from "./rig.js";

test("each way of settling has its effect, and only the first counts", async (t) => {
  const client = await fresh(t);
  await client.declareQueue("work", {
    "x-dead-letter-exchange": "",
    "x-dead-letter-routing-key": "q",
  });
  for (const body of ["ack", "requeue", "pause", "reject"]) await client.publish("", "work", body);
  for await (const delivery of await client.consume("work", { limit: 4 })) {
    const body = delivery.body.toString();
    assert.throws(() => delivery.requeue({ afterMs: -1 }), RangeError);
    if (body === "requeue") delivery.requeue();
    if (body === "pause") delivery.requeue({ afterMs: 3_600_000 });
    if (body === "reject") delivery.reject();
    delivery.ack();
  }
  const { ready, waiting, unacked } = await client.getQueue("work");
  assert.deepEqual([ready, waiting, unacked], [1, 1, 0]);
  const [again] = await take(client, 1, "work");
  assert.deepEqual(
    [again?.body.toString(), again?.redelivered, again?.returns],
    ["requeue", true, 1],
  );
  assert.deepEqual(bodies(await take(client, 1)), ["reject"]);
});

test("no more leave the queue than the prefetch or the limit allows", async (t) => {
  const client = await fresh(t);
  await publishAll(client, numbers(5));
  for (const options of [{ prefetch: 2 }, { limit: 2 }]) {
    const consumer = await client.consume("q", options);
    await stepper(consumer)();
    assert.deepEqual(await counts(client), [3, 2]);
    await consumer.close();
  }
});

test("an exception in the loop keeps the settlements and returns the rest", async (t) => {
  const client = await fresh(t);
  await publishAll(client, numbers(5));
  await assert.rejects(async () => {
    for await (const delivery of await client.consume("q")) {
      if (delivery.body.toString() === "2") throw new Error("the handler failed");
      delivery.ack();
    }
  }, /the handler failed/);
  assert.deepEqual(await counts(client), [3, 0]);
});

test("several loops share a consumer, which waits for the slowest", async (t) => {
  const client = await fresh(t);
  await publishAll(client, numbers(20));
  const consumer = await client.consume("q", { limit: 20 });
  const seen: string[] = [];
  const work = async (pause: () => Promise<unknown>) => {
    for await (const delivery of consumer) {
      await pause();
      seen.push(delivery.body.toString());
      delivery.ack();
    }
  };
  await Promise.all([work(nextTurn), work(nextTurn), work(() => counts(client))]);
  assert.deepEqual(seen.sort(), numbers(20).sort());
  assert.deepEqual(await counts(client), [0, 0]);
});

test("a signal ends a busy loop after its delivery, and an idle one at once", async (t) => {
  const client = await fresh(t);
  await publishAll(client, numbers(3));
  const busy = new AbortController();
  for await (const delivery of await client.consume("q", { signal: busy.signal })) {
    busy.abort();
    await nextTurn();
    delivery.ack();
  }
  assert.equal(await client.purgeQueue("q"), 2);
  for (const signal of [AbortSignal.timeout(50), AbortSignal.abort()]) {
    for await (const delivery of await client.consume("q", { signal }))
      assert.fail(delivery.routingKey);
  }
});

test("closing the client ends a loop, and keeps its settlements", async (t) => {
  const client = await fresh(t);
  await publishAll(client, numbers(1));
  const next = stepper(await client.consume("q"));
  (await next()).ack();
  await Promise.all([assert.rejects(next(), /the loop has ended/), client.close()]);
  assert.deepEqual(await counts(connect(t, { vhost: client.vhost })), [0, 0]);
});

test("a queue that is missing or gets deleted is an error", async (t) => {
  const client = await fresh(t);
  const missing = { name: "NotFoundError", reason: "QUEUE_NOT_FOUND" };
  await assert.rejects(client.consume("nowhere"), missing);
  await assert.rejects(client.consume("q", { prefetch: 0 }), /prefetch must be from 1 to 65535/);
  const next = stepper(await client.consume("q"));
  await Promise.all([assert.rejects(next(), missing), client.deleteQueue("q")]);
});

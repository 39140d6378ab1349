import assert from "node:assert/strict";
import { test } from "node:test";

import { ClientClosedError, NotFoundError, PreciseDate, type Value } from "exchanged";

import { bodies, connect, counts, fresh, numbers, publishAll, take } from "./rig.js";

function nested(depth: number): Value {
  return depth ? [nested(depth - 1)] : 1n;
}

test("every value and property arrives as it was sent", async (t) => {
  const client = await fresh(t);
  const sent = {
    headers: {
      strings: ["", "\ufeffé\0😀"],
      integers: [0n, 2n, 2n ** 53n + 1n, -(2n ** 63n), 2n ** 63n - 1n],
      doubles: [0, -0, 2, 0.1, NaN, -Infinity],
      others: [true, false, null, Buffer.alloc(0), Buffer.from([0, 255]), [], {}],
      times: [
        new Date(0),
        new Date(-1),
        new Date("9999-12-31T23:59:59.999Z"),
        new PreciseDate(-1, 1),
      ],
      deep: nested(16),
      ["__proto__"]: { "": null },
    },
    messageId: "m",
    contentType: "c",
    correlationId: "o",
    replyTo: "r",
    idempotencyKey: "i",
    ttlMs: 3_600_000.5,
  };
  const { sequence } = await client.publish("", "q", new Uint8Array([1, 2, 3]).subarray(1), sent);
  const [delivery] = await take(client, 1);
  assert(delivery);
  for (const [name, value] of Object.entries(sent)) {
    assert.deepEqual(delivery[name as keyof typeof sent], value);
  }
  assert.deepEqual([delivery.body, delivery.origin], [Buffer.from([2, 3]), sequence]);
});

test("messages keep the order of the calls, across frames", async (t) => {
  const client = await fresh(t);
  const sent = numbers(6_000);
  const receipts = await publishAll(client, sent);
  const taken = await take(client, sent.length);
  assert.deepEqual(bodies(taken), sent);
  assert.deepEqual(
    taken.map(({ sequence }) => sequence),
    receipts.map(({ sequence }) => sequence),
  );
});

test("a body may be large, and may be reused as soon as publish returns", async (t) => {
  const client = await fresh(t);
  const body = Buffer.alloc(5 * 2 ** 20, 1);
  const confirmed = client.publish("", "q", body);
  body.fill(2);
  await confirmed;
  assert((await take(client, 1))[0]?.body.equals(body.fill(1)));
});

test("a refusal fails its own message and no other of the frame", async (t) => {
  const client = await fresh(t);
  await client.declareQueue("small", { "x-max-length": 1, "x-overflow": "reject-publish" });
  const publish = (exchange: string, key: string) => client.publish(exchange, key, "");
  const [, , , first, unrouted] = await Promise.all([
    assert.rejects(publish("nowhere", ""), NotFoundError),
    assert.rejects(publish("", "k".repeat(256)), {
      name: "InvalidArgumentError",
      reason: "NAME_TOO_LONG",
    }),
    assert.rejects(client.publish("", "q", Buffer.alloc(2 ** 26)), { reason: "MESSAGE_TOO_LARGE" }),
    publish("", "small"),
    publish("amq.topic", "nobody"),
  ]);
  assert.deepEqual([first.outcome, unrouted.outcome], ["routed", "unrouted"]);
  await assert.rejects(publish("", "small"), {
    name: "ResourceExhaustedError",
    reason: "QUEUE_FULL",
    code: 8,
  });
  await assert.rejects(connect(t, { vhost: "nowhere" }).publish("", "q", ""), {
    reason: "VHOST_NOT_FOUND",
  });
});

test("a duplicate points to the first publish", async (t) => {
  const client = await fresh(t, { deduplicate: true });
  const first = await client.publish("", "q", "", { idempotencyKey: "k" });
  const { outcome, duplicateOf } = await client.publish("", "q", "", { idempotencyKey: "k" });
  assert.deepEqual([outcome, duplicateOf], ["duplicate", first]);
});

test("what cannot be sent faithfully is named, and nothing is stored", async (t) => {
  const client = await fresh(t);
  const cases: [object, RegExp][] = [
    [{ headers: { a: [undefined] } }, /headers\["a"\]\[0\] is undefined/],
    [{ headers: { a: new Set() } }, /is Set; use null/],
    [{ headers: new Map([["a", 1]]) }, /headers must be a plain object, not Map/],
    [{ headers: { a: 2n ** 63n } }, /does not fit/],
    [{ headers: { a: new Date(NaN) } }, /valid Date/],
    [{ headers: { a: "\ud800" } }, /lone surrogate/],
    [{ headers: { a: nested(17) } }, /more than 16 deep/],
    [{ headers: { "x-delay": 1 }, delayMs: 1 }, /not both/],
    [{ delayMs: NaN }, /delayMs must be/],
    [{ ttlMs: -1 }, /ttlMs must be/],
    [{ messageId: 7 }, /messageId must be a string, not number/],
    [{ delay: 5 }, /no option "delay"/],
  ];
  for (const [options, error] of cases) {
    await assert.rejects(client.publish("", "q", "", options), error);
  }
  await assert.rejects(client.publish("", "q", {} as string), /body must be/);
  assert.deepEqual(await counts(client), [0, 0]);
});

test("waitForRoom bounds what is unconfirmed, and flush waits for the rest", async (t) => {
  const client = await fresh(t);
  for (const [body, total, window] of [
    ["", 12_000, 10_000],
    ["x".repeat(2 ** 20), 34, 32],
  ] as const) {
    let [unconfirmed, most] = [0, 0];
    for (let n = 0; n < total; n++) {
      await client.waitForRoom();
      most = Math.max(most, ++unconfirmed);
      void client.publish("", "q", body).then(() => unconfirmed--);
    }
    await client.flush();
    assert.deepEqual([most, unconfirmed], [window, 0]);
  }
});

test("close stores what was published, and refuses what comes later", async (t) => {
  const client = await fresh(t);
  const confirmed = publishAll(client, numbers(50));
  await client.close();
  assert.deepEqual(await counts(connect(t, { vhost: client.vhost })), [50, 0]);
  await confirmed;
  await assert.rejects(client.publish("", "q", ""), ClientClosedError);
  await assert.rejects(client.consume("q"), ClientClosedError);
  await assert.rejects(client.declareQueue("q"), ClientClosedError);
});

import assert from "node:assert/strict";
import { test } from "node:test";

import { Client, fromStatus } from "exchanged";
import { MessagingServiceClient, PeekRequest, type PeekResponse } from "exchanged/v1";

import { bodies, fresh, take } from "./rig.js";

test("bindings to queues and to exchanges route until they are removed", async (t) => {
  const client = await fresh(t);
  await client.declareExchange("inner", "headers");
  await client.bind("amq.topic", { exchange: "inner", key: "a.*" });
  await client.bind("inner", { queue: "q", arguments: { n: 1 } });
  const outcome = async (n: number) =>
    (await client.publish("amq.topic", "a.b", "", { headers: { n } })).outcome;
  assert.deepEqual([await outcome(1), await outcome(2)], ["routed", "unrouted"]);
  await assert.rejects(client.deleteExchange("inner", { ifUnused: true }), {
    reason: "EXCHANGE_IN_USE",
  });
  await client.unbind("inner", { queue: "q", arguments: { n: 1 } });
  assert.equal(await outcome(1), "unrouted");
  await assert.rejects(client.bind("inner", {}), /either a queue or an exchange/);
});

test("errors have a type, a reason and the daemon's text", async (t) => {
  const client = await fresh(t);
  await client.publish("", "q", "");
  await assert.rejects(client.declareQueue("q", { "x-max-length": 1 }), {
    name: "AlreadyExistsError",
    reason: "QUEUE_MISMATCH",
  });
  await assert.rejects(client.deleteQueue("q", { ifEmpty: true }), {
    name: "FailedPreconditionError",
    reason: "QUEUE_NOT_EMPTY",
  });
  await assert.rejects(client.getQueue("é 100%"), { code: 5, message: /é 100%/ });
  assert.equal(await client.deleteQueue("q"), 1);
});

test("a delayed message arrives unless it is cancelled", async (t) => {
  const client = await fresh(t);
  await client.declareExchange("later", "x-delayed-message", { "x-delayed-type": "fanout" });
  await client.bind("later", { queue: "q" });
  const schedule = (messageId: string, delayMs = 3_600_000) =>
    client.publish("later", "", messageId, { messageId, delayMs });
  const [{ sequence, outcome }] = await Promise.all([
    schedule("a"),
    schedule("b"),
    schedule("c"),
    schedule("d"),
  ]);
  assert.equal(outcome, "delayed");
  assert.equal(await client.cancelDelayed("later", { sequence }), 1);
  assert.equal(await client.cancelDelayed("later", { messageId: "b" }), 1);
  await assert.rejects(client.cancelDelayed("later", { messageId: "b", all: true }), /give one of/);
  await assert.rejects(client.cancelDelayed("later", { sequence: -1n }), /-1 is not a sequence/);
  assert.equal(await client.cancelDelayed("later", { all: true }), 2);

  const receipt = await schedule("soon", 20.5);
  const taken = await take(client, 1);
  assert.deepEqual(
    [bodies(taken), taken[0]?.origin, taken[0]?.headers],
    [["soon"], receipt.sequence, { "x-delay": 21n }],
  );
});

test("a generated stub works on the client's connection", async (t) => {
  const client = await fresh(t);
  await client.publish("", "q", "seen");
  const peek = (queue: string) =>
    new Promise<PeekResponse>((resolve, reject) => {
      const request = PeekRequest.create({ vhost: client.vhost, queue });
      client.stub(MessagingServiceClient).peek(request, (error, response) => {
        if (error) reject(fromStatus(error));
        else resolve(response);
      });
    });
  assert.equal((await peek("q")).deliveries[0]?.message?.body.toString(), "seen");
  await assert.rejects(peek("nowhere"), { name: "NotFoundError", reason: "QUEUE_NOT_FOUND" });
});

test("a wrong address or timeout is named at once", () => {
  for (const server of ["localhost", "localhost:0", "http://localhost:1", "::1:7672"]) {
    assert.throws(() => new Client({ server }), /must be HOST:PORT/);
  }
  assert.throws(() => new Client({ timeoutMs: Infinity }), /timeoutMs must be from 1/);
});

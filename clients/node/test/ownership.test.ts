import assert from "node:assert/strict";
import { test } from "node:test";
import { promisify } from "node:util";

import { MessagingServiceClient, PublishRequest } from "exchanged/v1";

import { startRelay } from "./relay.js";
import { connect, fresh, stepper, take, until } from "./rig.js";

test("flags reach the daemon, and a generated name comes back", async (t) => {
  const client = await fresh(t);
  await client.declareExchange("e", "fanout", {}, { internal: true, autoDelete: true });
  await assert.rejects(client.publish("e", "", ""), { reason: "EXCHANGE_INTERNAL" });
  await assert.rejects(client.declareExchange("e", "fanout"), /auto-delete, internal/);

  const name = await client.declareQueue("", {}, { generateName: true, transient: true });
  assert.match(name, /^amq\.gen-/);
  const { transient, autoDelete, exclusive } = await client.getQueue(name);
  assert.deepEqual([transient, autoDelete, exclusive], [true, false, false]);
  await assert.rejects(client.declareQueue("r", {}, { transient: "no" as never }), /a boolean/);
});

test("an own queue is made anew after a break, and goes with its consumer", async (t) => {
  const relay = await startRelay(t);
  const direct = await fresh(t);
  const client = connect(t, { server: relay.server, vhost: direct.vhost });
  const bindings = [{ source: "amq.topic", key: "a.*" }];
  const consumer = await client.consume("", { ownQueue: { bindings } });
  const first = consumer.queue;
  assert.equal((await direct.getQueue(first)).exclusive, true);

  relay.cut();
  await until(() => Promise.resolve(consumer.queue !== first));
  await direct.publish("amq.topic", "a.b", "");
  assert.equal((await stepper(consumer)()).routingKey, "a.b");
  await consumer.close();
  await assert.rejects(direct.getQueue(consumer.queue), { reason: "QUEUE_NOT_FOUND" });
});

test("an exclusive consumer is alone, and after a break waits for its old stream to go", async (t) => {
  const relay = await startRelay(t);
  const direct = await fresh(t);
  const client = connect(t, { server: relay.server, vhost: direct.vhost });
  const next = stepper(await client.consume("q", { exclusive: true }));
  await assert.rejects(direct.consume("q"), { reason: "EXCLUSIVE_CONSUMER" });

  relay.cutClients();
  await until(() => Promise.resolve(relay.hasAnswered("shared")));
  relay.cut();
  await direct.publish("", "q", "after");
  assert.equal((await next()).body.toString(), "after");
});

test("a delivery has its AMQP properties", async (t) => {
  const client = await fresh(t);
  const stub = client.stub(MessagingServiceClient);
  const amqp = { priority: 0, timestamp: 5n, appId: "shop" };
  const messages = [{ routingKey: "q" }, { routingKey: "q", amqp }];
  await promisify(stub.publish.bind(stub))(
    PublishRequest.create({ vhost: client.vhost, messages }),
  );
  const taken = await take(client, 2);
  assert.deepEqual(
    taken.map((each) => each.amqp),
    [undefined, amqp],
  );
});

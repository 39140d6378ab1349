/** One side of the cross-language test: interop.js publish|consume ADDRESS VHOST QUEUE */

import assert from "node:assert/strict";

import { Client } from "exchanged";

const BODY = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
const PROPERTIES = {
  messageId: "id-é",
  contentType: "application/octet-stream",
  correlationId: "c",
  replyTo: "r",
  headers: {
    string: "héllo ✓",
    empty_string: "",
    int: 42n,
    int_min: -(2n ** 63n),
    int_max: 2n ** 63n - 1n,
    double: 0.1,
    whole_double: 2.0,
    true: true,
    false: false,
    bytes: Buffer.from([0x00, 0xff]),
    time: new Date("2030-01-02T03:04:05.678Z"),
    list: [1n, "two", [3.5]],
    table: { k: { n: null } },
    null: null,
  },
};

const [action, server, vhost, queue] = process.argv.slice(2);
assert(
  queue && (action === "publish" || action === "consume"),
  "usage: interop.js publish|consume ADDRESS VHOST QUEUE",
);

const client = new Client({ server, vhost });
try {
  if (action === "publish") {
    assert.equal((await client.publish("", queue, BODY, PROPERTIES)).outcome, "routed");
  } else {
    for await (const delivery of await client.consume(queue, { limit: 1 })) {
      const {
        exchange,
        routingKey,
        body,
        messageId,
        contentType,
        correlationId,
        replyTo,
        headers,
      } = delivery;
      assert.deepEqual(
        { exchange, routingKey, body, messageId, contentType, correlationId, replyTo, headers },
        { exchange: "", routingKey: queue, body: BODY, ...PROPERTIES },
      );
      delivery.ack();
    }
  }
} finally {
  await client.close();
}

/** The daemon asks for client certificates. */

import assert from "node:assert/strict";
import { test } from "node:test";

import { UnavailableError } from "exchanged";

import { bodies, connect, fresh, take } from "./rig.js";

test("a certificate from the environment stands in for a secret", async (t) => {
  const client = await fresh(t);
  await client.publish("", "q", "hello");
  assert.deepEqual(bodies(await take(client, 1)), ["hello"]);
});

test("without a certificate there is no connection", async (t) => {
  const client = connect(t, { cert: "", key: "", timeoutMs: 500 });
  await assert.rejects(client.declareQueue("q"), UnavailableError);
});

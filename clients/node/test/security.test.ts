/** The daemon has TLS, and the users that tests/interop/test_node.py gives it. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";

import {
  Client,
  PermissionDeniedError,
  UnauthenticatedError,
  type ClientOptions,
  type ExchangedError,
} from "exchanged";
import { ListVhostsRequest, TopologyServiceClient } from "exchanged/v1";

import { connect, daemon, fresh, stepper, until } from "./rig.js";

const { CA: ca = "", CERT: cert = "", KEY: key = "", SECRET_FILE: secretFile } = process.env;
const OPS = { ca, user: "ops", secret: "pässword: ✓" };
const APP = { ca, user: "app", secret: "app's secret" };
const UNKNOWN = { name: "UnauthenticatedError", reason: "UNAUTHENTICATED" };
const DENIED = { name: "PermissionDeniedError", reason: "PERMISSION_DENIED" };

test("calls, streams and stubs all carry the credentials", async (t) => {
  const client = await fresh(t, { ca, user: "ops", secretFile, serverName: "localhost" });
  await client.publish("", "q", "hello");
  assert.equal((await stepper(await client.consume("q"))()).body.toString(), "hello");
  const stub = client.stub(TopologyServiceClient);
  assert.equal(
    await new Promise((resolve) => stub.listVhosts(ListVhostsRequest.create(), resolve)),
    null,
  );
});

test("a wrong or missing secret is not retried, and is never shown", async (t) => {
  for (const client of [connect(t, { ...OPS, secret: "guess" }), connect(t, { ca })]) {
    await client.waitReady();
    await assert.rejects(client.declareQueue("q"), UNKNOWN);
    await assert.rejects(client.consume("q"), UNKNOWN);
    const error = await client.publish("", "q", "").catch((error: unknown) => error);
    assert(error instanceof UnauthenticatedError);
    const shown = inspect([client, error, client.stub(TopologyServiceClient)], {
      depth: 12,
      showHidden: true,
    });
    assert(!shown.includes("guess") && !shown.includes(btoa("ops:guess")));
  }
});

test("a daemon that cannot be verified is not used", async (t) => {
  const cases: [ClientOptions, RegExp][] = [
    [{ ...OPS, ca: undefined, tls: true }, /unable to verify/],
    [{ ...OPS, serverName: "other.example" }, /does not match/],
    [{ ...OPS, serverName: "127.0.0.2" }, /does not match/],
    [{ ...OPS, ca: undefined }, /TLS settings/],
  ];
  await Promise.all(
    cases.map(([options, cause]) => {
      const client = connect(t, { ...options, timeoutMs: 300 });
      return until(async () => {
        const error = (await client.waitReady().then(
          () => assert.fail("it connected"),
          (error: unknown) => error,
        )) as ExchangedError;
        return cause.test(error.message);
      });
    }),
  );
});

test("rights are told message by message, and revoking a user ends their streams", async (t) => {
  const ops = await fresh(t, OPS);
  await ops.bind("amq.fanout", { queue: "q" });
  const app = connect(t, { ...APP, vhost: ops.vhost });
  await assert.rejects(app.declareQueue("mine"), DENIED);
  await Promise.all([
    assert.rejects(app.publish("amq.topic", "", ""), DENIED),
    app.publish("amq.fanout", "", ""),
  ]);

  const next = stepper(await app.consume("q"));
  (await next()).ack();
  daemon("revoke");
  const revoked = (error: unknown) =>
    error instanceof UnauthenticatedError || error instanceof PermissionDeniedError;
  await assert.rejects(next(), revoked);
  await assert.rejects(app.publish("amq.fanout", "", ""), revoked);
});

test("a secret needs TLS beyond loopback", async () => {
  // Nothing is dialled: a client connects at first use.
  const make = (server: string, more?: ClientOptions) =>
    new Client({ server, user: "app", secret: "s", ...more });
  for (const host of [
    "broker.invalid",
    "localhost.invalid",
    "127.0.0.1.invalid",
    "192.0.2.1",
    "[2001:db8::1]",
  ]) {
    assert.throws(() => make(`${host}:7672`), /not sent beyond loopback without TLS/);
  }
  for (const host of ["localhost", "127.0.0.2", "[::1]"]) await make(`${host}:7672`).close();
  await make("broker.invalid:7672", { tls: true }).close();
  await make("broker.invalid:7672", { allowPlaintextSecret: true }).close();
});

test("a mistake in the settings is named at once", () => {
  const cases: [ClientOptions, RegExp][] = [
    [{ user: "app" }, /has no secret/],
    [{ secret: "s" }, /no user/],
    [{ user: "a:b", secret: "s" }, /colon/],
    [{ ca: `${ca}.missing` }, /cannot read the CA file/],
    [{ ca: key }, /holds no certificate/],
    [{ ca, tls: false }, /TLS is off/],
    [{ cert }, /go together/],
    [{ cert: ca, key }, /are not a certificate and its key/],
    [
      { cert, key: "-----BEGIN PRIVATE KEY-----" },
      /give the path of the client key, not its contents$/,
    ],
  ];
  for (const [options, error] of cases) assert.throws(() => new Client(options), error);
});

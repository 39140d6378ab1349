import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";

import { ClientClosedError, UnavailableError } from "exchanged";

import {
  bodies,
  connect,
  counts,
  daemon,
  fresh,
  numbers,
  publishAll,
  restartGently,
  stepper,
  take,
  until,
} from "./rig.js";
import { startRelay } from "./relay.js";

test("under kill -9 and SIGTERM, each publish is stored once and in order, and all are consumed", async (t) => {
  const client = await fresh(t, { deduplicate: true });
  await client.declareQueue("copy");
  for (const queue of ["q", "copy"]) await client.bind("amq.fanout", { queue });
  const sent = numbers(9_000);
  const confirmed = sent.map((body) => client.publish("amq.fanout", "", body));
  void confirmed[0]?.then(() => daemon("kill", "start"));

  const seen = new Set<string>();
  const stop = new AbortController();
  const loop = (async () => {
    for await (const delivery of await client.consume("q", {
      prefetch: 500,
      signal: stop.signal,
    })) {
      const body = delivery.body.toString();
      if (seen.has(body)) assert(delivery.redelivered);
      else if (seen.add(body).size === 4_000) await restartGently();
      delivery.ack();
    }
  })();
  const receipts = await Promise.all(confirmed);
  await until(async () => (await counts(client)).every((count) => count === 0));
  stop.abort();
  await loop;

  assert.deepEqual([...seen], sent);
  assert.equal((await client.getQueue("copy")).ready, sent.length);
  const copies = await take(client, sent.length, "copy");
  assert.deepEqual(bodies(copies), sent);
  assert.deepEqual(
    receipts,
    copies.map(({ sequence }) => ({ sequence, outcome: "routed" })),
  );
});

test("a settlement from before a break does not touch the new delivery", async (t) => {
  const client = await fresh(t);
  await publishAll(client, numbers(2));
  const consumer = await client.consume("q", { limit: 3 });
  const next = stepper(consumer);
  const stale = await next();

  const doubtful = await fresh(t);
  await publishAll(doubtful, numbers(1));
  const closing = await doubtful.consume("q");
  const lost = await stepper(closing)();

  daemon("kill");
  lost.ack();
  await assert.rejects(closing.close(), /did not confirm the settlements on queue "q"/);
  const declared = client.declareQueue("during the break");
  await nextTurn();
  daemon("start");
  await declared;

  const again = await next();
  assert.deepEqual([again.sequence, again.redelivered], [stale.sequence, true]);
  stale.ack();
  (await next()).ack();
  await consumer.close();
  assert.deepEqual(await counts(client), [1, 0]);
});

test("a daemon that is silent or away fails what waits, and the client recovers", async (t) => {
  const patient = await fresh(t);
  const hasty = connect(t, { vhost: patient.vhost, timeoutMs: 500 });
  const works = (attempt: () => Promise<unknown>) =>
    until(() =>
      attempt().then(
        () => true,
        () => false,
      ),
    );
  let next = (): Promise<unknown> => Promise.resolve();
  await works(async () => (next = stepper(await hasty.consume("q"))));

  daemon("freeze");
  const silent = { name: "DeadlineExceededError", message: /did not answer within 0.5 s/ };
  await Promise.all([
    assert.rejects(hasty.getQueue("q"), silent),
    assert.rejects(hasty.publish("", "q", ""), silent),
  ]);

  daemon("kill");
  await assert.rejects(next(), UnavailableError);
  const away = { name: "UnavailableError", message: /no daemon was serving at .* within 0.5 s/ };
  await Promise.all([
    assert.rejects(hasty.publish("", "q", ""), away),
    assert.rejects(hasty.purgeQueue("q"), away),
    assert.rejects(hasty.consume("q"), away),
    assert.rejects(patient.getQueue("q"), ClientClosedError),
    assert.rejects(patient.consume("q"), ClientClosedError),
    patient.close(),
  ]);

  daemon("start");
  await works(() => hasty.publish("", "q", ""));
  assert((await connect(t, { vhost: hasty.vhost }).getQueue("q")).ready > 0);
});

test("a publish whose confirm is lost is stored twice, unless it has a key", async (t) => {
  for (const deduplicate of [false, true]) {
    const direct = await fresh(t);
    const relay = await startRelay(t);
    const client = connect(t, { server: relay.server, vhost: direct.vhost, deduplicate });
    await client.publish("", "q", "before");
    relay.dropAnswers();
    const confirmed = client.publish("", "q", "in doubt");
    await until(async () => (await direct.getQueue("q")).ready === 2);
    relay.cut();

    const receipt = await confirmed;
    const stored = deduplicate ? 2 : 3;
    assert.deepEqual(await counts(direct), [stored, 0]);
    const last = (await take(direct, stored)).at(-1);
    assert.deepEqual(receipt, { sequence: last?.sequence, outcome: "routed" });
  }
});

test("a purge whose answer is lost is not repeated", async (t) => {
  const direct = await fresh(t);
  await direct.publish("", "q", "old");
  const relay = await startRelay(t);
  const client = connect(t, { server: relay.server, vhost: direct.vhost });
  relay.dropAnswers(direct.vhost);
  const purged = assert.rejects(
    client.purgeQueue("q"),
    /may have taken effect, and was not repeated/,
  );
  await until(async () => (await direct.getQueue("q")).ready === 0);
  await direct.publish("", "q", "new");
  relay.cut();
  await purged;
  assert.deepEqual(await counts(direct), [1, 0]);
});

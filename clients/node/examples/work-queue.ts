// A work queue with retries: a job that fails comes back after a pause, and is given up on the
// third failure. Start a daemon, then: node dist/examples/work-queue.js

import { Client } from "exchanged";

function resize(image: string, attempt: number): void {
  if (image === "broken.png" || (image === "slow.png" && attempt === 1)) {
    throw new Error(`cannot resize ${image}`);
  }
}

const client = new Client({ deduplicate: true });
try {
  await client.declareQueue("images.failed");
  await client.declareQueue("images", {
    "x-dead-letter-exchange": "",
    "x-dead-letter-routing-key": "images.failed",
  });

  const images = ["cat.png", "slow.png", "broken.png"];
  await Promise.all(images.map((image) => client.publish("", "images", image)));

  let left = images.length;
  for await (const job of await client.consume("images")) {
    const image = job.body.toString();
    const attempt = job.returns + 1;
    try {
      resize(image, attempt);
      job.ack();
      console.log(`resized ${image} on attempt ${attempt}`);
    } catch {
      if (attempt < 3) {
        job.requeue({ afterMs: 100 * 2 ** job.returns });
        continue;
      }
      job.reject();
      console.log(`gave up on ${image}`);
    }
    if (--left === 0) break;
  }
} finally {
  await client.close();
}

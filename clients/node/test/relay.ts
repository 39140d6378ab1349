/** A way to the test's daemon that can lose its answers. */

import { once } from "node:events";
import { connect, createServer, type AddressInfo, type Socket } from "node:net";
import type { TestContext } from "node:test";

export async function startRelay(t: TestContext) {
  const port = Number(process.env.EXCHANGED_SERVER?.split(":")[1]);
  const sockets: Socket[] = [];
  const clients: Socket[] = [];
  const answers: Buffer[] = [];
  let trigger: string | undefined;
  let dropping = false;

  const listener = createServer((client) => {
    const daemon = connect(port, "127.0.0.1");
    client.on("data", (data) => (dropping ||= trigger !== undefined && data.includes(trigger)));
    client.pipe(daemon);
    clients.push(client);
    daemon.on("data", (data) => answers.push(data));
    daemon.on("data", (data) => dropping || client.write(data));
    for (const socket of [client, daemon]) sockets.push(socket.on("error", () => socket.destroy()));
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");

  function cut(): void {
    for (const socket of sockets.splice(0)) socket.destroy();
    [trigger, dropping] = [undefined, false];
  }
  t.after(() => {
    listener.close();
    cut();
  });
  return {
    server: `127.0.0.1:${(listener.address() as AddressInfo).port}`,
    /** From when the client next sends this text. */
    dropAnswers: (after = "") => (trigger = after),
    cut,
    /** The daemon does not hear of this break until `cut`. */
    cutClients() {
      for (const client of clients.splice(0)) client.unpipe().destroy();
    },
    hasAnswered: (text: string) => Buffer.concat(answers).includes(text),
  };
}

/** The daemon's address, and how to open a gRPC channel to it. */

import { BlockList, isIP } from "node:net";

import { Channel, type ChannelCredentials, type ClientOptions } from "@grpc/grpc-js";

import { resolveSecurity, type SecurityOptions } from "./security.js";

export type StubClass<Stub> = new (
  address: string,
  credentials: ChannelCredentials,
  options: ClientOptions,
) => Stub;

/** Makes stubs that share one channel and send the credentials. */
export type StubMaker = <Stub>(type: StubClass<Stub>) => Stub;

const ADDRESS = /^(?:([\w.-]+)|\[([\w:.%]+)\]):(\d{1,5})$/;

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet("127.0.0.0", 8);
LOOPBACK.addAddress("0.0.0.0");
LOOPBACK.addSubnet("::", 127, "ipv6");

const OPTIONS = {
  "grpc.max_receive_message_length": -1,
  "grpc.keepalive_time_ms": 20_000,
  "grpc.keepalive_timeout_ms": 10_000,
  // By default gRPC waits from one second up to two minutes before it connects again, and shares
  // that wait among all channels to one address.
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 1_000,
  "grpc.use_local_subchannel_pool": 1,
  // Turn off gRPC's own retries, so that only this client decides what is resent.
  "grpc.enable_retries": 0,
  "grpc.service_config_disable_resolution": 1,
};

export function openChannel(server: string, options: SecurityOptions): StubMaker {
  const host = hostOf(server);
  const loopback = isLoopback(host);
  const { credentials, serverName, interceptors } = resolveSecurity(options, host, loopback);
  const target = `dns:///${server}`;
  const channelOverride = new Channel(target, credentials, {
    ...OPTIONS,
    "grpc.enable_http_proxy": loopback ? 0 : 1,
    ...(serverName ? { "grpc.ssl_target_name_override": serverName } : {}),
  });
  return (type) => new type(target, credentials, { channelOverride, interceptors });
}

function hostOf(server: string): string {
  const [, name, bracketed, port] = ADDRESS.exec(server) ?? [];
  const host = name ?? bracketed;
  if (!host || Number(port) < 1 || Number(port) > 65_535) {
    // Do not quote a URL, since it may contain a secret.
    const shown = server.includes("@") ? "a URL" : JSON.stringify(server);
    throw new TypeError(`the server must be HOST:PORT, such as 127.0.0.1:7672, not ${shown}`);
  }
  return host.toLowerCase();
}

function isLoopback(host: string): boolean {
  const family = isIP(host);
  return family ? LOOPBACK.check(host, family === 6 ? "ipv6" : "ipv4") : host === "localhost";
}

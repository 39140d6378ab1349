/** The client's credentials and TLS settings. */

import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { isIP } from "node:net";
import { checkServerIdentity } from "node:tls";

import {
  credentials,
  InterceptingCall,
  type ChannelCredentials,
  type Interceptor,
  type VerifyOptions,
} from "@grpc/grpc-js";

import { text } from "./checks.js";

/** A missing option comes from the environment: `ca` from $EXCHANGED_CA, and so on. */
export interface SecurityOptions {
  user?: string;
  secret?: string;
  /** A file that holds the secret. */
  secretFile?: string;
  /** Any of `ca`, `cert`, `key` and `serverName` turns it on too. */
  tls?: boolean;
  /** A PEM file of the authorities to trust, in place of Node's. */
  ca?: string;
  /** A PEM file with the client's certificate, for mutual TLS. */
  cert?: string;
  /** A PEM file with that certificate's key. */
  key?: string;
  /** The name to expect in the daemon's certificate, if not the host of `server`. */
  serverName?: string;
  /** Send the secret beyond loopback even without TLS. */
  allowPlaintextSecret?: boolean;
}

export const SECURITY_OPTIONS: (keyof SecurityOptions)[] = [
  "user",
  "secret",
  "secretFile",
  "tls",
  "ca",
  "cert",
  "key",
  "serverName",
  "allowPlaintextSecret",
];

export interface Security {
  credentials: ChannelCredentials;
  /** The server name that is sent in the TLS handshake (SNI). */
  serverName: string;
  interceptors: Interceptor[];
}

/** Reads the files now, so that a mistake is reported at once and names the file. */
export function resolveSecurity(
  options: SecurityOptions,
  host: string,
  loopback: boolean,
): Security {
  const tls = resolveTls(options, host);
  const authorization = resolveAuthorization(options);
  const allowed = toggle(options.allowPlaintextSecret, "ALLOW_PLAINTEXT_SECRET");
  if (authorization && !tls && !loopback && allowed !== true) {
    throw new TypeError(
      "a secret is not sent beyond loopback without TLS: give a CA file or turn TLS on, " +
        "or on a trusted network set allowPlaintextSecret",
    );
  }
  return {
    credentials: tls?.credentials ?? credentials.createInsecure(),
    serverName: tls?.serverName ?? "",
    interceptors: authorization ? [authorizing(authorization)] : [],
  };
}

/** Uses an interceptor, because grpc-js refuses call credentials on a plaintext channel. */
function authorizing(authorization: string): Interceptor {
  return (options, next) =>
    new InterceptingCall(next(options), {
      start(metadata, listener, start) {
        const own = metadata.clone();
        own.set("authorization", authorization);
        start(own, listener);
      },
    });
}

function resolveAuthorization(options: SecurityOptions): string | undefined {
  if (options.user === "") return undefined;
  const user = text("user", options.user ?? variable("USER"));
  const secret = resolveSecret(options);
  if (!user && !secret) return undefined;
  if (!user) throw new TypeError("there is a secret but no user: name one, or set EXCHANGED_USER");
  if (!secret) throw new TypeError("the user has no secret: give one, or set EXCHANGED_SECRET");
  if (user.includes(":")) throw new TypeError("a user's name cannot contain a colon");
  return `Basic ${Buffer.from(`${user}:${secret}`).toString("base64")}`;
}

function resolveSecret({ secret, secretFile }: SecurityOptions): string {
  if (secret === undefined && secretFile === undefined) {
    [secret, secretFile] = [variable("SECRET"), variable("SECRET_FILE")];
  }
  if (secret && secretFile)
    throw new TypeError("there is both a secret and a secret file: give one");
  if (!secretFile) return text("secret", secret ?? "");
  const data = read("the secret file", secretFile);
  const encoding = data[0] === 0xff ? "utf-16le" : data[0] === 0xfe ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(data).replace(/\r?\n$/, "");
}

function resolveTls(
  options: SecurityOptions,
  host: string,
): Omit<Security, "interceptors"> | undefined {
  const named = [options.ca, options.cert, options.key, options.serverName].some(Boolean);
  if (options.tls === false && named) {
    throw new TypeError("TLS is off, and so takes no CA, certificate, key or server name");
  }
  const wanted = named || toggle(options.tls, "TLS");
  const ca = text("ca", options.ca ?? variable("CA"));
  const cert = text("cert", options.cert ?? variable("CERT"));
  const key = text("key", options.key ?? variable("KEY"));
  const serverName = text("serverName", options.serverName ?? variable("SERVER_NAME"));
  if (!(wanted ?? Boolean(ca || cert || key || serverName))) return undefined;
  if (!cert !== !key)
    throw new TypeError("a client certificate and its key go together: give both");

  const expected = serverName || host;
  const verify: VerifyOptions = {
    checkServerIdentity: (_, certificate) => checkServerIdentity(expected, certificate),
  };
  return {
    credentials: sslCredentials(ca, cert, key, verify),
    // grpc-js always sends an SNI name, and newer Node refuses an IP address there.
    serverName: isIP(expected) ? "exchanged.invalid" : expected,
  };
}

function sslCredentials(
  ca: string,
  cert: string,
  key: string,
  verify: VerifyOptions,
): ChannelCredentials {
  const roots = ca ? readRoots(ca) : null;
  if (!cert) return credentials.createSsl(roots, null, null, verify);
  const chain = read("the client certificate", cert);
  const privateKey = read("the client key", key);
  try {
    return credentials.createSsl(roots, privateKey, chain, verify);
  } catch (cause) {
    throw new Error(`${cert} and ${key} are not a certificate and its key in PEM form`, { cause });
  }
}

function readRoots(path: string): Buffer {
  const roots = read("the CA file", path);
  try {
    // Node's TLS would silently skip what it cannot parse, and then trust nobody.
    new X509Certificate(roots.toString());
  } catch {
    throw new Error(`the CA file ${path} holds no certificate in PEM form`);
  }
  return roots;
}

function read(what: string, path: string): Buffer {
  // Node's own TLS options take PEM contents, so a caller may pass those by mistake. The error for
  // an unreadable path would then print a key.
  if (path.includes("-----BEGIN"))
    throw new TypeError(`give the path of ${what}, not its contents`);
  try {
    return readFileSync(path);
  } catch (cause) {
    throw new Error(`cannot read ${what} ${path}: ${(cause as Error).message}`, { cause });
  }
}

export function variable(name: string): string {
  return process.env[`EXCHANGED_${name}`] ?? "";
}

function toggle(given: boolean | undefined, name: string): boolean | undefined {
  const value = variable(name).toLowerCase();
  if (given !== undefined || !value) return given;
  if (!["1", "true", "0", "false"].includes(value)) {
    throw new TypeError(`EXCHANGED_${name} must be 1, true, 0 or false, not "${value}"`);
  }
  return value === "1" || value === "true";
}

/** The client's errors, and how a gRPC status or a refusal becomes one. */

import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { status, type StatusObject } from "@grpc/grpc-js";

/** The base of every error that comes from the daemon or from the connection to it. */
export class ExchangedError extends Error {
  override readonly name = this.constructor.name;

  constructor(
    message: string,
    /** The gRPC status code. */
    readonly code: number,
    /** Stable, such as "QUEUE_NOT_FOUND". Empty if the daemon gave no reason. */
    readonly reason = "",
  ) {
    super(message);
  }
}

export class NotFoundError extends ExchangedError {}
export class AlreadyExistsError extends ExchangedError {}
export class InvalidArgumentError extends ExchangedError {}
export class FailedPreconditionError extends ExchangedError {}
export class ResourceExhaustedError extends ExchangedError {}
export class OutOfRangeError extends ExchangedError {}
export class UnimplementedError extends ExchangedError {}
export class DataLossError extends ExchangedError {}
export class UnauthenticatedError extends ExchangedError {}
export class PermissionDeniedError extends ExchangedError {}
/** The daemon could not be reached, or was not serving. The request may have taken effect. */
export class UnavailableError extends ExchangedError {}
/** The daemon was reached but did not answer in time. The request may have taken effect. */
export class DeadlineExceededError extends ExchangedError {}

export class ClientClosedError extends ExchangedError {
  constructor() {
    super("the client is closed", status.CANCELLED);
  }
}

const TYPES: Partial<Record<number, typeof ExchangedError>> = {
  [status.NOT_FOUND]: NotFoundError,
  [status.ALREADY_EXISTS]: AlreadyExistsError,
  [status.INVALID_ARGUMENT]: InvalidArgumentError,
  [status.FAILED_PRECONDITION]: FailedPreconditionError,
  [status.RESOURCE_EXHAUSTED]: ResourceExhaustedError,
  [status.OUT_OF_RANGE]: OutOfRangeError,
  [status.UNIMPLEMENTED]: UnimplementedError,
  [status.DATA_LOSS]: DataLossError,
  [status.UNAUTHENTICATED]: UnauthenticatedError,
  [status.PERMISSION_DENIED]: PermissionDeniedError,
  [status.UNAVAILABLE]: UnavailableError,
  [status.DEADLINE_EXCEEDED]: DeadlineExceededError,
};

export function typed(code: number, message: string, reason = ""): ExchangedError {
  return new (TYPES[code] ?? ExchangedError)(message, code, reason);
}

/** The typed error for a failed call, such as one made through a generated stub. */
export function fromStatus({ code, details, metadata }: StatusObject): ExchangedError {
  const reason = reasonIn(metadata.get("grpc-status-details-bin")[0]);
  // gRPC gives these, not UNAVAILABLE, for a stream that was reset and for a write that finds the
  // connection gone. The daemon's own errors differ in that they have a reason.
  const broken = !reason && (code === status.CANCELLED || code === status.INTERNAL);
  return typed(broken ? status.UNAVAILABLE : code, details || status[code], reason);
}

/** Follows google.rpc.Status.details to ErrorInfo.reason, which grpc-js has no types for. */
function reasonIn(encoded: string | Buffer | undefined): string {
  if (!Buffer.isBuffer(encoded)) return "";
  try {
    const info = fields(encoded, 3).find((any) =>
      fields(any, 1).some((type) => type.toString().endsWith("/google.rpc.ErrorInfo")),
    );
    const value = info && fields(info, 2)[0];
    return (value && fields(value, 1)[0]?.toString()) ?? "";
  } catch {
    return "";
  }
}

function fields(message: Buffer, wanted: number): Buffer[] {
  const found = [];
  for (const reader = new BinaryReader(message); reader.pos < reader.len;) {
    const [number, type] = reader.tag();
    if (number === wanted && type === WireType.LengthDelimited) {
      found.push(Buffer.from(reader.bytes()));
    } else {
      reader.skip(type, number);
    }
  }
  return found;
}

export { Client, type ClientOptions, type Queue } from "./client.js";
export type { ConsumeOptions, Consumer } from "./consumer.js";
export type { AmqpProperties, Delivery } from "./delivery.js";
export {
  AlreadyExistsError,
  ClientClosedError,
  DataLossError,
  DeadlineExceededError,
  ExchangedError,
  FailedPreconditionError,
  fromStatus,
  InvalidArgumentError,
  NotFoundError,
  OutOfRangeError,
  PermissionDeniedError,
  ResourceExhaustedError,
  UnauthenticatedError,
  UnavailableError,
  UnimplementedError,
} from "./errors.js";
export type { PublishOptions } from "./message.js";
export type { Outcome, Receipt } from "./outbox.js";
export type {
  BindOptions,
  DelayedSelection,
  ExchangeOptions,
  OwnQueueOptions,
  QueueOptions,
} from "./requests.js";
export { PreciseDate } from "./times.js";
export type { Table, Value } from "./values.js";

/** The code generated from proto/, for the calls that `Client` has no method for. */

export * from "./generated/exchanged/v1/admin.js";
export * from "./generated/exchanged/v1/delay.js";
export * from "./generated/exchanged/v1/history.js";
export * from "./generated/exchanged/v1/message.js";
export * from "./generated/exchanged/v1/messaging.js";
export * from "./generated/exchanged/v1/topology.js";
export * from "./generated/google/protobuf/duration.js";
export * from "./generated/google/protobuf/timestamp.js";

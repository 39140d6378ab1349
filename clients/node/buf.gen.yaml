version: v2
clean: true
inputs:
  - directory: ../../proto
    # The daemon's own.
    exclude_paths:
      - ../../proto/exchanged/v1/encoded.proto
      - ../../proto/exchanged/v1/event.proto
      - ../../proto/exchanged/v1/snapshot.proto
plugins:
  - local: protoc-gen-ts_proto
    out: src/generated
    strategy: all
    opt:
      - outputServices=grpc-js
      - env=node
      - importSuffix=.js
      - oneof=unions-value
      - exportCommonSymbols=false
      - outputJsonMethods=false
      - useExactTypes=false
      # The defaults lose large integers, nanoseconds, and a header named __proto__.
      - forceLong=bigint
      - useDate=false
      - useMapType=true

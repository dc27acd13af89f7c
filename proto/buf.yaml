version: v2
lint:
  use:
    - STANDARD
    - COMMENT_SERVICE
    - COMMENT_RPC
breaking:
  use:
    - FILE
  # Two fields of CheckpointHead, which no method carries, have plainer names than they had.
  ignore_only:
    FIELD_SAME_NAME: [gatepass/issuer/v1/seal.proto]
    FIELD_SAME_JSON_NAME: [gatepass/issuer/v1/seal.proto]

# The configuration of the service in docker-compose.yml.
providers:
  aws:
    region: us-east-1
    endpoint: ${LOCALSTACK_URL}
    accessKeyId: test
    secretAccessKey: test
    recoveryTimeout: 10000
  local:
    path: ${DATA_FOLDER}/local.keystore
healthKey: orders
store: sqlite:${DATA_FOLDER}/polykms.db
server:
  secretsKey: orders
audit:
  file: ${DATA_FOLDER}/audit.jsonl
  key: ${POLYKMS_AUDIT_KEY}

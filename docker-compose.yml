# For development and tests. LocalStack accepts any credentials, and forgets its keys when it stops.
services:
  localstack:
    # The last release that needs no account.
    image: localstack/localstack:4.14.0
    ports:
      - '127.0.0.1:${LOCALSTACK_PORT:-4566}:4566'
    environment:
      SERVICES: kms
      EAGER_SERVICE_LOADING: '1'
      DNS_ADDRESS: '0'
      DISABLE_EVENTS: '1'
      SKIP_SSL_CERT_DOWNLOAD: '1'
    volumes:
      - ./localstack/init:/etc/localstack/init:ro

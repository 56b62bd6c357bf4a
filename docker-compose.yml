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
    healthcheck:
      # Ready once the init script has made the key.
      test: curl -fsS http://127.0.0.1:4566/_localstack/init/ready | grep -q SUCCESSFUL
      interval: 2s
      retries: 60

  polykms:
    build: .
    init: true
    depends_on:
      localstack:
        condition: service_healthy
    entrypoint: [sh, -c]
    # Nothing ends TLS here. Plain HTTP is for this stack alone, whose port is published only on loopback.
    command: ['polykms keys create orders && exec polykms serve --behind-proxy --host 0.0.0.0']
    ports:
      - '127.0.0.1:${POLYKMS_PORT:-8080}:8080'
    environment:
      POLYKMS_CONFIG: /etc/polykms/polykms.yaml
      LOCALSTACK_URL: http://localstack:4566
      DATA_FOLDER: /data
      # These two defaults are public, and protect nothing.
      POLYKMS_PASSPHRASE: ${POLYKMS_PASSPHRASE:-for development only}
      POLYKMS_AUDIT_KEY: ${POLYKMS_AUDIT_KEY:-Zm9yIGRldmVsb3BtZW50IG9ubHksIG5vIHNlY3JldCE=}
    volumes:
      - ./monitoring/polykms.yaml:/etc/polykms/polykms.yaml:ro
      - data:/data

  prometheus:
    image: prom/prometheus:v3.3.0
    ports:
      - '127.0.0.1:${PROMETHEUS_PORT:-9090}:9090'
    volumes:
      - ./monitoring/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:11.6.0
    depends_on: [prometheus]
    ports:
      - '127.0.0.1:${GRAFANA_PORT:-3000}:3000'
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: 'true'
      GF_ANALYTICS_REPORTING_ENABLED: 'false'
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/polykms.json
    volumes:
      - ./monitoring/grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - ./monitoring/grafana/dashboards:/etc/grafana/provisioning/dashboards:ro

volumes:
  data:

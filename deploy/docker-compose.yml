# One video over the same lossy link, with and without the tunnel. See docs/deployment.md.
#
#                  ┌─> emulate-backup ─┐
#            ┌─> send ─> emulate ─> recv ─> sink:5001   tunnel.ts
#   source ──┼─> emulate-direct ──────────> sink:5002   direct.ts
#            └────────────────────────────> sink:5000   source.ts

x-fectunnel: &fectunnel
  build:
    context: ..
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim-bookworm}
      BUILD_IMAGE: ${BUILD_IMAGE:-python:3.13-bookworm}
      WHEELS: ${WHEELS:-}  # to build offline: "wheels", a folder with setuptools and every dependency
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-lab: &lab
  build:
    context: lab
    args:
      FFMPEG_IMAGE: ${FFMPEG_IMAGE:-python:3.13-slim-bookworm}
  init: true

services:
  keygen:
    <<: *fectunnel
    entrypoint: [sh, -c, "test -s key || fectunnel keygen > key"]
    volumes: ["key:/var/lib/fectunnel"]

  source:
    <<: *lab
    command: [source.py, "${DURATION:-60}"]
    depends_on: [send]

  send:
    <<: *fectunnel
    command: "send --listen :5000 --to emulate:6000 --key-file key --metrics :9464"
    environment:  # an empty one leaves the default
      FECTUNNEL_DEADLINE: ${DEADLINE:-}
      FECTUNNEL_OVERHEAD: ${OVERHEAD:-}
      FECTUNNEL_RESEND: ${RESEND:-}
      FECTUNNEL_PATHS: ${PATHS-name=main;name=backup,to=emulate-backup:6000,backup}
    volumes: ["key:/var/lib/fectunnel:ro"]
    depends_on:
      clock: {condition: service_completed_successfully}

  emulate:
    <<: *fectunnel
    command: >-
      emulate --listen :6000 --to recv:7000 --metrics :9464 --seed ${SEED:-1}
      --outages ${OUTAGES:-ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms}
      --loss ${LOSS:-none} --delay ${DELAY:-20ms}
    depends_on: [recv]

  emulate-backup:
    <<: *fectunnel
    command: >-
      emulate --listen :6000 --to recv:7000 --seed 1${SEED:-1} --metrics :9464
      --outages ${BACKUP_OUTAGES:-ge:alpha=0.1,beta=0.5,eps=0,tick=1s}
      --delay ${BACKUP_DELAY:-30ms}
    depends_on: [recv]

  emulate-direct:
    <<: *fectunnel
    command: >-
      emulate --listen :6000 --to sink:5002 --metrics :9464 --seed ${SEED:-1}
      --outages ${OUTAGES:-ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms}
      --loss ${LOSS:-none} --delay ${DELAY:-20ms}
    depends_on: [sink]

  clock:
    <<: *lab
    command: [clock.py, emulate, emulate-direct]
    depends_on: [emulate, emulate-direct]

  recv:
    <<: *fectunnel
    command: "recv --listen :7000 --to sink:5001 --key-file key --metrics :9464"
    volumes: ["key:/var/lib/fectunnel:ro"]
    depends_on:
      keygen: {condition: service_completed_successfully}
      sink: {condition: service_started}

  sink:
    <<: *lab
    command: [sink.py, /recordings]
    user: root  # only until it has become the owner of the folder
    volumes: ["./recordings:/recordings"]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.0}
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --log.level=warn
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ./lab/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.1.0}
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fectunnel.json
      GF_LOG_LEVEL: error
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./lab/grafana/datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./lab/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/fectunnel.yml:ro
      - ./monitoring/dashboard.json:/etc/grafana/dashboards/fectunnel.json:ro
    depends_on: [prometheus]

volumes:
  key:

# The whole platform on one machine. Secrets come from infra/.env; see .env.example.
name: opal

x-opal: &opal
  image: opal
  build: {context: .., dockerfile: infra/Dockerfile}
  restart: unless-stopped

x-s3: &s3
  AWS_ENDPOINT_URL: http://s3:9000
  AWS_DEFAULT_REGION: us-east-1
  AWS_ACCESS_KEY_ID: ${S3_ACCESS_KEY:?set it in infra/.env}
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?set it in infra/.env}

x-patience: &patience {interval: 5s, timeout: 5s, retries: 60}

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: opal
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in infra/.env}
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro
    healthcheck:
      <<: *patience
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, opal]

  s3:
    # Any S3-compatible store will do, if it honours If-None-Match on writes.
    image: ${S3_IMAGE:-minio/minio:RELEASE.2025-04-22T22-12-26Z}
    restart: unless-stopped
    command: [server, /data]
    environment:
      MINIO_ROOT_USER: ${S3_ACCESS_KEY:?set it in infra/.env}
      MINIO_ROOT_PASSWORD: ${S3_SECRET_KEY:?set it in infra/.env}
    ports: ["127.0.0.1:9000:9000"]
    volumes: ["s3:/data"]

  prefect:
    <<: *opal
    command: [prefect, server, start, --host, 0.0.0.0]
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://opal:${POSTGRES_PASSWORD}@postgres/prefect
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /home/opal/ui
    ports: ["127.0.0.1:4200:4200"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]

  mlflow:
    <<: *opal
    command:
      - mlflow
      - server
      - --host=0.0.0.0
      - --artifacts-destination=s3://mlflow
      - --allowed-hosts=mlflow:5000,127.0.0.1:5000,localhost:5000
    environment:
      <<: *s3
      MLFLOW_BACKEND_STORE_URI: postgresql+psycopg2://opal:${POSTGRES_PASSWORD}@postgres/mlflow
    ports: ["127.0.0.1:5000:5000"]
    depends_on:
      postgres: {condition: service_healthy}

  # Makes the buckets, the work pool and the deployments, then exits. Safe to run again.
  setup:
    <<: *opal
    restart: on-failure
    command:
      - sh
      - -ec
      - |
        python -c "
        import boto3
        s3 = boto3.client('s3')
        for name in {'campaigns', 'mlflow'} - {b['Name'] for b in s3.list_buckets()['Buckets']}:
            s3.create_bucket(Bucket=name)"
        prefect work-pool create opal-process --type process --overwrite
        prefect --no-prompt deploy --all --prefect-file /opt/opal/deployments/process.yaml
    environment:
      <<: *s3
      PREFECT_API_URL: http://prefect:4200/api
      OPAL_STORES: s3://campaigns/*
    depends_on:
      prefect: {condition: service_healthy}
      s3: {condition: service_started}

  worker:
    <<: *opal
    environment:
      <<: *s3
      PREFECT_API_URL: http://prefect:4200/api
      MLFLOW_TRACKING_URI: http://mlflow:5000
    depends_on:
      setup: {condition: service_completed_successfully}

volumes:
  postgres:
  s3:

# PostgreSQL, the Prefect server and one worker. See README.md in this folder.
name: acreage

x-acreage: &acreage
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped

x-worker-environment: &worker-environment
  PREFECT_API_URL: http://server:4200/api
  PREFECT_API_AUTH_STRING: ${ACREAGE_LOGIN:?set ACREAGE_LOGIN to user:password}
  ACREAGE_STUDY: /study/${STUDY_FILE:-study.toml}
  ACREAGE_OUT: /results

x-worker-volumes: &worker-volumes
  - ${STUDY_FOLDER:?set STUDY_FOLDER}:/study:ro
  - ${RESULTS_FOLDER:?set RESULTS_FOLDER}:/results

services:
  database:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?set DATABASE_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --username, prefect]
      interval: 5s
      retries: 20

  server:
    <<: *acreage
    # All interfaces of the container's private network; the host publishes it on loopback only.
    command: [prefect, server, start, --host, 0.0.0.0]
    ports:
      - 127.0.0.1:4200:4200
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${DATABASE_PASSWORD}@database/prefect
      PREFECT_SERVER_API_AUTH_STRING: ${ACREAGE_LOGIN}
      PREFECT_SERVER_UI_API_URL: /api
    depends_on:
      database:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 40

  worker:
    <<: *acreage
    command: [prefect, worker, start, --pool, acreage, --type, process]
    environment: *worker-environment
    volumes: *worker-volumes
    depends_on:
      server:
        condition: service_healthy

  # Registers the deployments and exits. It repeats until the worker has made the pool.
  deployments:
    <<: *acreage
    restart: on-failure
    command: [prefect, --no-prompt, deploy, --all, --prefect-file, /opt/acreage/deploy/prefect.yaml]
    environment: *worker-environment
    volumes: *worker-volumes
    depends_on: [worker]

volumes:
  database:

# Build from the project's root: docker build -f deploy/Dockerfile -t acreage .
FROM python:3.11-slim

COPY . /opt/acreage
RUN pip install --no-cache-dir --constraint /opt/acreage/constraints.txt "/opt/acreage[dask,gis]" \
    && useradd --create-home acreage

ENV PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false \
    PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT=false \
    DO_NOT_TRACK=1 \
    NUMBA_CACHE_DIR=/home/acreage/numba \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/acreage/ui

USER acreage
WORKDIR /home/acreage
CMD ["acreage", "--help"]

# Build from the repository's root:
#   docker build -f deploy/Dockerfile --target worker -t ldpstream-worker .
# The tag must equal the apache-beam version in constraints.txt, and the Flink job server's.
FROM apache/beam_python3.11_sdk:2.77.0 AS worker
COPY . /opt/ldpstream
RUN pip install --no-cache-dir --constraint /opt/ldpstream/constraints.txt '/opt/ldpstream[aws,collector,gcp,kafka]'
# Beam's entry point starts a worker. `docker run --entrypoint ldpstream` gives the command.

# The collector runs no Beam worker, so it needs only Python.
FROM python:3.11-slim AS collector
COPY . /opt/ldpstream
RUN pip install --no-cache-dir --constraint /opt/ldpstream/constraints.txt '/opt/ldpstream[collector,kafka]' \
    && install --directory --owner=1000 --group=1000 /out
USER 1000:1000
HEALTHCHECK --interval=10s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz', timeout=5)"]
ENTRYPOINT ["ldpstream", "serve"]

FROM gcr.io/dataflow-templates-base/python311-template-launcher-base AS launcher-base

FROM worker AS flex-template
COPY --from=launcher-base /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/opt/ldpstream/deploy/dataflow/main.py
ENTRYPOINT ["/opt/google/dataflow/python_template_launcher"]

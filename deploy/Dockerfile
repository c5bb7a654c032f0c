# Build from the repository's root:
#   docker build -f deploy/Dockerfile --target worker -t ldpstream-worker .
# The tag must equal the apache-beam version in constraints.txt, and the Flink job server's.
FROM apache/beam_python3.11_sdk:2.77.0 AS worker
COPY . /opt/ldpstream
RUN pip install --no-cache-dir --constraint /opt/ldpstream/constraints.txt '/opt/ldpstream[aws,collector,gcp,kafka]'
# Beam's entry point starts a worker. `docker run --entrypoint ldpstream` gives the command.

FROM gcr.io/dataflow-templates-base/python311-template-launcher-base AS launcher-base

FROM worker AS flex-template
COPY --from=launcher-base /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/opt/ldpstream/deploy/dataflow/main.py
ENTRYPOINT ["/opt/google/dataflow/python_template_launcher"]

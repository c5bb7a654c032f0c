"""Apache Kafka and Beam's Flink job server, on loopback."""

import os
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import grpc
import requests
from apache_beam.portability.api import beam_fn_api_pb2_grpc
from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer
from confluent_kafka import Producer

from support.command import wait_for

JARS = Path(__file__).parents[2] / "build/engines"
PASSWORD = "not-a-secret"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


def java(engine, *words):
    opens = [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in ("java.util", "java.lang", "java.nio")]
    return ["java", "-Xmx2g", "-Djava.net.preferIPv4Stack=true", *opens, "-cp", f"{JARS / engine}/*", *map(str, words)]


@contextmanager
def serving(command, log, port):
    with open(log, "w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file)
    try:
        wait_for(lambda: listening(port) or process.poll() is not None, 120)
        assert process.poll() is None, Path(log).read_text()
        yield
    finally:
        process.kill()
        process.wait()


@contextmanager
def kafka(folder):
    """Yield the address of a plain listener and of one with SASL over TLS, and the latter's client settings."""
    plain, secure, controller = free_port(), free_port(), free_port()
    store = ["-keystore", folder / "broker.p12", "-storepass", PASSWORD, "-alias", "broker"]
    identity = ["-keyalg", "RSA", "-dname", "CN=127.0.0.1", "-ext", "san=ip:127.0.0.1"]
    subprocess.run(["keytool", "-genkeypair", *store, *identity], check=True, capture_output=True)
    subprocess.run(
        ["keytool", "-exportcert", "-rfc", *store, "-file", folder / "ca.pem"], check=True, capture_output=True
    )
    listeners = f"PLAINTEXT://127.0.0.1:{plain},SASL_SSL://127.0.0.1:{secure}"
    (settings := folder / "server.properties").write_text(f"""
        process.roles=broker,controller
        node.id=1
        controller.quorum.voters=1@127.0.0.1:{controller}
        controller.listener.names=CONTROLLER
        listeners={listeners},CONTROLLER://127.0.0.1:{controller}
        advertised.listeners={listeners}
        listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT
        log.dirs={folder}/data
        num.partitions=3
        authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
        allow.everyone.if.no.acl.found=true
        offsets.topic.replication.factor=1
        transaction.state.log.replication.factor=1
        transaction.state.log.min.isr=1
        ssl.keystore.location={folder}/broker.p12
        ssl.keystore.password={PASSWORD}
        sasl.enabled.mechanisms=PLAIN
        listener.name.sasl_ssl.plain.sasl.jaas.config=\\
            org.apache.kafka.common.security.plain.PlainLoginModule required user_test="{PASSWORD}";
    """)
    (client := folder / "client.properties").write_text(f"""
        security.protocol=SASL_SSL
        ssl.ca.location={folder}/ca.pem
        sasl.mechanism=PLAIN
        sasl.username=test
        sasl.password={PASSWORD}
    """)
    storage = java("kafka", "kafka.tools.StorageTool", "format", "-t", "bGRwc3RyZWFtLXRlc3RzIQ", "-c", settings)
    subprocess.run(storage, check=True, capture_output=True)
    with serving(java("kafka", "kafka.Kafka", settings), folder / "kafka.log", plain):
        yield f"127.0.0.1:{plain}", f"127.0.0.1:{secure}", client


@dataclass
class Flink:
    options: list
    workers: dict
    log: Path

    @property
    def rest(self):
        """Each job has a cluster of its own. This is the last one's address."""
        return "http://" + re.findall(r"Rest endpoint listening at (\S+)", self.log.read_text())[-1]

    def running_jobs(self):
        """Yield the address and the name of each. A cluster ends with its job."""
        for address in re.findall(r"Rest endpoint listening at (\S+)", self.log.read_text()):
            with suppress(requests.ConnectionError):
                jobs = requests.get(f"http://{address}/jobs/overview", timeout=30).json().get("jobs", [])
                yield from ((address, job["name"]) for job in jobs if job["state"] == "RUNNING")

    def kill_a_worker(self):
        next(worker for worker in reversed(self.workers.values()) if worker.poll() is None).kill()

    def checkpoint_sizes(self):
        return list(map(int, re.findall(r"Completed checkpoint \d+ for job \w+ \((\d+) bytes", self.log.read_text())))

    def wait_for_checkpoint(self):
        """Return the size of one that began after this call."""
        before = len(self.checkpoint_sizes())
        wait_for(lambda: len(self.checkpoint_sizes()) > before + 1, 120)
        return self.checkpoint_sizes()[-1]


@contextmanager
def flink(folder):
    """Yield a Flink mini-cluster at parallelism 2, with Python workers that are processes."""
    port = free_port()
    binds = ("jobmanager.bind-host", "taskmanager.bind-host", "taskmanager.host", "rest.bind-address", "rest.address")
    (folder / "flink-conf.yaml").write_text(
        "".join(f"{key}: 127.0.0.1\n" for key in binds)
        + f"state.checkpoints.dir: file://{folder}/checkpoints\nrestart-strategy.type: fixed-delay\n"
        + "restart-strategy.fixed-delay.attempts: 3\n"
    )
    # Beam's own pool listens on every interface.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    pool, server = BeamFnExternalWorkerPoolServicer(use_process=True), grpc.server(ThreadPoolExecutor(4))
    beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
    pool_port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    driver = ["org.apache.beam.runners.flink.FlinkJobServerDriver", "--job-host=127.0.0.1", f"--job-port={port}"]
    driver += ["--artifact-port=0", "--expansion-port=0", f"--flink-conf-dir={folder}", f"--artifacts-dir={folder}/art"]
    options = ["--runner=PortableRunner", f"--job_endpoint=127.0.0.1:{port}", "--parallelism=2"]
    options += ["--environment_type=EXTERNAL", f"--environment_config=127.0.0.1:{pool_port}"]
    try:
        with serving(java("flink", *driver), folder / "flink.log", port):
            yield Flink(options, pool._worker_processes, folder / "flink.log")
    finally:
        server.stop(0)
        for worker in pool._worker_processes.values():
            worker.kill()


@contextmanager
def expansion_service(folder):
    """Yield the address of a service that expands ReadFromKafka into steps that run within Flink's own JVM."""
    port = free_port()
    flags = ["--defaultEnvironmentType=EMBEDDED", "--experiments=use_deprecated_read", "--filesToStage="]
    command = java("flink", "org.apache.beam.sdk.expansion.service.ExpansionService", port, *flags)
    with serving(command, folder / "expansion.log", port):
        yield f"127.0.0.1:{port}"


def produce(address, topic, values, timestamps=None):
    producer = Producer({"bootstrap.servers": address, "queue.buffering.max.messages": 10**6})
    for number, value in enumerate(values):
        producer.produce(topic, value, b"", partition=number % 3, timestamp=timestamps[number] if timestamps else 0)
    assert producer.flush(60) == 0

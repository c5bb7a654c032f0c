import os
import subprocess
import sys

PROGRAM = """
import sys, typing
from ldpstream.schemas.records import SchemaName, avro_schema, write_avro
for name in typing.get_args(SchemaName):
    write_avro(sys.stdout.buffer, avro_schema(name), [], "0" * 32)
"""


def test_every_process_writes_the_same_headers():
    def headers(seed):
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        return subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, check=True).stdout

    assert len({headers(seed) for seed in (1, 2, 3)}) == 1

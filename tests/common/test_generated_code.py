import re
import subprocess
import sys
import tomllib

from google.protobuf import descriptor_pb2

from fleetlqr.v1 import federation_pb2
from support.runs import ROOT


def test_the_generated_code_is_current(tmp_path):
    """By what it describes, since its text depends on the generator's version."""
    out = tmp_path / "descriptors"
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "--proto_path=proto", f"-o{out}"]
    subprocess.run([*protoc, "fleetlqr/v1/federation.proto"], cwd=ROOT, check=True)
    (source,) = descriptor_pb2.FileDescriptorSet.FromString(out.read_bytes()).file
    generated = descriptor_pb2.FileDescriptorProto.FromString(
        federation_pb2.DESCRIPTOR.serialized_pb
    )
    assert re.sub(r" *json_name: .*\n", "", str(source)) == str(generated), "make proto"
    stubs = (ROOT / "common/fleetlqr/v1/federation_pb2.pyi").read_text()
    for message in source.message_type:
        block = stubs.partition(f"class {message.name}(")[2].partition("\nclass ")[0]
        assert all(f"    {field.name}: " in block for field in message.field), "make proto"


def test_the_lower_bound_on_protobuf_meets_what_the_generated_code_demands():
    code = (ROOT / "common/fleetlqr/v1/federation_pb2.py").read_text()
    (demanded,) = re.findall(r"Protobuf Python Version: (\d+\.\d+)\.0", code)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert any(line.startswith(f"protobuf>={demanded}.") for line in project["dependencies"])

"""The files of a new kernel."""

import re
import uuid
from pathlib import Path

from stagewire import ConfigError
from stagewire.protocols.ckp.cycle.handlers import PROCESSOR
from stagewire.protocols.ckp.definition.kernel import FILE

_NAME = re.compile(r"[A-Za-z][\w-]{0,60}(?:\.[\w-]{1,40}){0,3}", re.ASCII)

_YAML = """\
apiVersion: conceptkernel/v3
kernel_class: "{name}"
kernel_id: {guid}
bfo_type: BFO:0000040
namespace_prefix: "{prefix}"

qualities:
  type: {type}

spec:
  actions:
    common:
      - {{name: status, access: anon}}
      - {{name: check.identity, access: anon}}
    unique:
      - {{name: greet, access: anon}}
      - {{name: note.create, access: anon}}

# To admit users with `access: auth` or `access: owner`, name their OIDC issuer:
# auth:
#   issuer_url: https://id.example.org/realms/main
#   client_id: kernels
"""

_SKILL = """\
# {name}

| Action | What it does |
|---|---|
| `greet` | Greets `name`. |
| `note.create` | Seals `text` as an instance. |
| `check.identity` | Records who this kernel is. |
"""

_PROCESSOR = """\
from stagewire.protocols.ckp import KernelError, KernelProcessor, on


class Processor(KernelProcessor):
    @on("greet")
    def greet(self, data):
        return {"greeting": f"Hello, {data.get('name', 'world')}"}

    @on("note.create")
    def create_note(self, data):
        if not isinstance(data.get("text"), str):
            raise KernelError("bad_request", "text is required")
        return {"text": data["text"]}

    @on("check.identity")
    def check_identity(self, data):
        return {"kernel": self.name, "urn": self.urn}


if __name__ == "__main__":
    Processor.run()
"""


def create(folder: Path, name: str, type: str) -> None:
    if not _NAME.fullmatch(name):
        raise ConfigError(f"{name!r} is no kernel name: use words joined by dots, like Acme.Notes")
    facts = {"name": name, "guid": uuid.uuid4(), "prefix": name.partition(".")[0], "type": type}
    files = {
        FILE: _YAML.format(**facts),
        "SKILL.md": _SKILL.format(**facts),
        PROCESSOR: _PROCESSOR,
        ".gitignore": "/storage/\n/.stagewire/\n__pycache__/\n",
    }
    if clash := next((file for file in files if (folder / file).exists()), None):
        raise ConfigError(f"{folder / clash} exists already")
    for file, text in files.items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(text)

import uuid

import pytest

from stagewire import ConfigError
from stagewire.protocols.ckp import Kernel
from stagewire.protocols.ckp.definition.actions import type_of

GOOD = """\
kernel_class: Café.Orders
kernel_id: 0123
owner: no
created_at: 2026-13-45
usual: &usual {access: owner}
spec:
  nats: {input_topic: "ck.{guid}.input"}
  actions:
    - {<<: *usual, name: order.create}
"""
SKILL = """\
# Orders
## `order.list`
## `two` `names`
| Action | Use |
|:--|--|
| `order.save` (new) | x |
| **order.show** | x |

| Field | Action |
|---|---|
| total | x |

```
# `in.code`
```
"""


def load(folder, text, encoding="utf-8"):
    (folder / "conceptkernel.yaml").write_bytes(text.encode(encoding))
    return Kernel(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_are_read_however_they_were_saved(tmp_path, encoding, newline):
    (tmp_path / "SKILL.md").write_bytes(SKILL.replace("\n", newline).encode(encoding))
    kernel = load(tmp_path, GOOD.replace("\n", newline), encoding)
    assert (kernel.name, kernel.owner) == ("Café.Orders", "no")
    assert kernel.subjects[:2] == ("ck.0123.input", "result.Café.Orders")
    assert kernel.actions["order.create"].access == "owner"
    from_skill = ["order.list", "order.save", "order.show"]
    assert list(kernel.actions) == ["order.create", "status", "ontology", *from_skill]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("actions: [a, b\nx: 1", 3, "expected ','"),
        ("spec:\n\tx: 1", 3, "cannot start any token"),
        ("x: \x07", 2, "special characters"),
        ("x: !!python/object:os.system {}", 2, "constructor"),
        ("x: &a [*a]", 1, "holds itself"),
        ("---\nx: 1", 3, "second document"),
        ("grants: []\ngrants: []", 3, "grants: this key is given twice"),
        ("spec: 5", 2, "spec: expected keys"),
        ("actions:\n- name: a\n  access: root", 4, "'root' is none of anon, auth, owner"),
        ("actions:\n- name: a\n  type: magic", 4, "'magic' is none of"),
        ("actions:\n- access: anon", 3, "name: a value is required"),
        ("actions:\n- a\n- {name: a, access: owner}", 4, "declared twice"),
        ("edges:\n- {predicate: LIKES, target: B}", 3, "'LIKES' is none of"),
        ("edges:\n- {predicate: COMPOSES}", 3, "target_kernel: a value is required"),
        ("edges:\n- {predicate: COMPOSES, target: a/b}", 3, "slash"),
        ("edges:\n- {predicate: COMPOSES, target: '>'}", 3, "wildcard"),
        ("edges:\n- {predicate: EXTENDS, target: K}", 3, "to itself"),
        ("edges:\n- {predicate: EXTENDS, target: B, config: {persona: ../x}}", 3, "file name"),
        ("grants:\n- {identity: a, actions: [write-storage]}", 3, "cannot be granted"),
        ("grants:\n- {identity: a, expires: 01/02/2027}", 3, "neither `never` nor a time"),
        ("owner:\xa0a\nx: 1", 3, "no-break spaces"),
        ("serial: 1", 2, "'1' is none of true"),
        ("type: warm", 2, "'warm' is none of"),
        ("spec: {sessions: true}", 2, "project"),
        ("spec:\n  nats: {input_topic: result.K}", 3, "another job"),
        ("auth: {issuer_url: keycloak}", 2, "no http(s) URL"),
    ],
)
def test_a_bad_file_is_refused_with_file_line_and_cause(tmp_path, text, line, cause):
    with pytest.raises(ConfigError) as raised:
        load(tmp_path, f"kernel_class: K\n{text}\n")
    assert f"conceptkernel.yaml, line {line}: " in str(raised.value)
    assert cause in str(raised.value)


@pytest.mark.parametrize(("text", "cause"), [("", "keys"), ("- a", "keys"), ("a: 1", "no name")])
def test_a_file_that_names_no_kernel(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=f"line 1: .*{cause}"):
        load(tmp_path, text)


def test_odd_values_cause_no_crash(tmp_path):
    kernel = load(tmp_path, "kernel_class: K\nx: [!!bool a, !!timestamp b, !!int '']")
    assert kernel.document["x"] == ["a", "b", ""]
    for escape in ("00110000", "FFFFFFFF"):
        with pytest.raises(ConfigError, match="names no character"):
            load(tmp_path, f'kernel_class: "\\U{escape}"')


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            "actions:\n  a: {access: owner}",
            "line 3: actions: only common and unique are read, not a",
        ),
        ("edges: {predicate: COMPOSES}", "only outbound and inbound are read, not predicate"),
        ("actions: [a]\nspec: {actions: [b]}", "line 2: actions: it is ignored, as spec.actions"),
        ("actions: [{name: a, acess: owner}]", "acess is ignored: did you mean access?"),
        ("grants: [{identity: a, Expire: 2020-01-01}]", "did you mean expires?"),
        ("Grants: []", "did you mean grants?"),
        ("actions:\n- name: a\n\xa0\xa0access: owner", "type its spaces again"),
        ("auth: {clientId: web}", "did you mean client_id?"),
        ("default_action: a", "line 2: default_action: it is ignored: write it as spec.default_a"),
        ("sessions: true", "write it as spec.sessions"),
        ("spec: {owner: ann}", "write it as owner"),
        ("auth: {audience: web}", "write it as auth.client_id"),
    ],
)
def test_what_is_ignored_though_it_looks_meant_earns_a_warning(tmp_path, text, warning):
    assert warning in load(tmp_path, f"kernel_class: K\n{text}\n").warnings[-1]


def test_defaults_and_the_guid_file(tmp_path):
    kernel = load(tmp_path, "spec: {kernelClass: A.B, type: cold}\nnamespace_prefix: A")
    assert (kernel.urn, kernel.type) == ("ckp://Kernel#A.B:v1.0", "node:cold")
    assert kernel.guid == str(uuid.uuid5(uuid.NAMESPACE_URL, kernel.urn))
    assert (kernel.default_action, kernel.actions["status"].access) == ("status", "anon")
    (tmp_path / ".ck-guid").write_text("from-file\n")
    assert load(tmp_path, "kernel_class: K\nkernel_id: other").guid == "from-file"


def test_a_type_comes_from_the_whole_name_then_the_prefix_then_the_last_segment():
    names = ["run", "fleet.create", "note.create", "check", "note.frobnicate"]
    assert [type_of(n) for n in names] == ["operate", "query", "mutate", "inspect", "inspect"]

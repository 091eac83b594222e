"""The config folder: bad files, files as people save them, and reloads."""

import json
import shutil

import pytest

from stagewire import ConfigError
from stagewire.protocols.beamline import Router
from stagewire.protocols.beamline.config import load_config
from stagewire.protocols.beamline.policies.catalog import Catalog
from support import ROOT, until

EXAMPLE = ROOT / "examples/beamline/config"
POLICY = "policies/acme/default.json"
ONE = {"providers": ["a"]}
ENTRY = {"id": "e", "type": "pre", "subject": "beamline.ext.pre.e.v1"}


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        (POLICY, '{\n"providers": [,]}', "line 2: not JSON"),
        (POLICY, '{"weights": {"a": 1, "a": 2}}', "a: it is given twice"),
        (POLICY, '{"weights": {"a": NaN}}', "NaN is not a JSON number"),
        (POLICY, [], "Expected `object`"),
        (POLICY, {}, "providers: there must be at least one"),
        (POLICY, {"providers": [{"name": "a", "weight": 101}]}, "providers[0].weight: "),
        (POLICY, {"providers": ["a", {"name": "b", "weight": 1}]}, "to all of them, or to none"),
        (POLICY, ONE | {"pre": [{"id": ""}]}, "pre[0].id: "),
        (POLICY, ONE | {"post": [{"id": "e", "mode": "maybe"}]}, "post[0].mode: "),
        (POLICY, ONE | {"sticky": {"enabled": True, "ttl": "1d"}}, "sticky.ttl: "),
        ("policies/default.json", ONE, "belongs in policies/TENANT/"),
        ("extensions/e.json", ENTRY | {"timeout_ms": 5}, "timeout_ms: "),
        ("extensions/e.json", ENTRY | {"subject": "beamline.ext.pre.e"}, "must end in a version"),
        ("extensions/e.json", {"e": ENTRY | {"subject": "a.*.v1"}}, "e: subject: "),
        ("extensions/e.json", {"f": ENTRY}, "the same as its key"),
        ("router.toml", "ack_enabled = yes", "line 1"),
        ("router.toml", "ack_enable = true", "ack_enable: no such key; try ack_enabled"),
        ("router.toml", "nats_js_max_deliver = 0", "nats_js_max_deliver: "),
        ("router.toml", 'dlq_subject_pattern = "{original_subject}"', "dlq_subject_pattern: "),
        ("router.toml", "[extension_breaker]\nfailures = 1", "extension_breaker: "),
    ],
)
def test_a_bad_file_is_refused_with_its_name_field_and_cause(tmp_path, name, content, complaint):
    path = tmp_path / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(ConfigError) as refusal:
        Router(tmp_path, environ={})
    assert str(refusal.value).startswith(str(path)) and complaint in str(refusal.value)


@pytest.mark.parametrize("variable", ["NATS_MAX_DELIVER", "NATS_BACKOFF_MS", "NATS_ACK_WAIT_MS"])
@pytest.mark.parametrize("text", ["soon", "-1"])
def test_a_bad_variable_is_named(variable, text):
    with pytest.raises(ConfigError, match=variable):
        Router(environ={variable: text})


def test_a_missing_folder_a_repeated_id_and_an_unknown_key_are_named(tmp_path, caplog):
    with pytest.raises(ConfigError, match="absent is no folder"):
        Router(tmp_path / "absent")
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    slips = {"validator": [], "rate_limit": {"enable": True}, "pre": [{"id": "a", "mod": "x"}]}
    (tmp_path / POLICY).write_text(json.dumps(ONE | slips))
    shutil.copy(tmp_path / "extensions/text.json", tmp_path / "extensions/twice.json")
    with pytest.raises(ConfigError, match=r"twice.json: id: 'normalize' is also in .*text.json"):
        Router(tmp_path)
    assert "validator: no such key; try validators" in caplog.text
    assert "rate_limit.enable: no such key; try enabled" in caplog.text
    assert "pre.mod: no such key; try mode" in caplog.text


@pytest.mark.parametrize("keyed", [False, True])
def test_an_unknown_key_of_an_extension_is_named(tmp_path, caplog, keyed):
    entry = ENTRY | {"enable": False}
    (tmp_path / "extensions").mkdir()
    (tmp_path / "extensions/e.json").write_text(json.dumps({"e": entry} if keyed else entry))
    Router(tmp_path, environ={})
    assert f"e.json: {'e: ' * keyed}enable: no such key; try enabled" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_read_the_same_however_they_were_saved(tmp_path, encoding):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob("*.*"):
        path.write_bytes(
            path.read_text().replace("\n", "\r\n").replace("2000", "2000.0").encode(encoding)
        )
    saved, plain = Catalog(tmp_path, 1), Catalog(EXAMPLE, 1)
    assert saved.policies == plain.policies != {} and saved.extensions == plain.extensions != {}
    assert load_config(tmp_path, {}) == load_config(EXAMPLE, {}) != load_config(None, {})


async def test_a_reload_takes_a_good_file_and_keeps_the_old_policy_over_a_bad_one(site, caplog):
    await site.start(reload_seconds=0.01)

    async def answers(wanted):
        reply = await site.decide()
        return (reply["decision"]["provider_id"] if reply["ok"] else None) == wanted

    site.policy(providers=["second"])
    await until(lambda: answers("second"))
    site.policy(providers=[{"name": "third", "weight": -1}])
    await until(lambda: "default.json: providers[0].weight" in caplog.text)
    assert await answers("second")
    (site.config / POLICY).unlink()
    await until(lambda: answers(None))

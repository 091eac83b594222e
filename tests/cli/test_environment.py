"""A key and trusted cards from the environment."""

import base64
import json

import pytest

from stagewire import ConfigError, Runtime
from support.command import stagewire


def card_of(name):
    app = Runtime(name, seed=name.encode() * 32)

    return json.dumps(
        {"id": app.id, "public_key": base64.b64encode(app.public_key).decode(), "name": name}
    )


def test_a_seed_gives_one_key_as_text_or_from_a_file(tmp_path, monkeypatch):
    seed = stagewire(tmp_path, "keygen")
    (tmp_path / "seed").write_bytes(seed.replace("\n", "\r\n").encode("utf-16"))
    for value in (seed, str(tmp_path / "seed")):
        monkeypatch.setenv("STAGEWIRE_SEED", value)
        assert Runtime("a").id == Runtime("a", seed=bytes.fromhex(seed)).id
    assert Runtime("a", seed=bytes(32)).id != Runtime("a").id


@pytest.mark.parametrize("seed", ["", "ab" * 31, "hush" * 20, "é" * 64])
def test_a_bad_seed_is_refused_and_never_shown(tmp_path, monkeypatch, seed):
    (tmp_path / "seed").write_text(seed)
    for value, named in ((seed, "STAGEWIRE_SEED"), (str(tmp_path / "seed"), str(tmp_path))):
        monkeypatch.setenv("STAGEWIRE_SEED", value)
        with pytest.raises(ConfigError) as raised:
            assert Runtime("a").id
        assert named in str(raised.value) and (not seed or seed[:8] not in str(raised.value))


def test_cards_are_trusted_while_they_are_there_and_not_revoked(tmp_path, monkeypatch):
    (cards := tmp_path / "cards").mkdir()
    (cards / "a.json").write_bytes(f"{card_of('a')}\r\n{card_of('b')}\r\n".encode("utf-16"))
    (cards / "c").write_text(f"[{card_of('c')}]")
    (cards / ".hidden").write_text("no card")
    monkeypatch.setenv("STAGEWIRE_TRUST", str(cards))
    app = Runtime("app", data_dir=tmp_path)
    assert [peer.name for peer in app.peers] == ["a", "b", "c"]
    app.revoke(app.peers[0].id)
    (cards / "c").unlink()
    assert [peer.name for peer in Runtime("app", data_dir=tmp_path).peers] == ["b"]


@pytest.mark.parametrize("text", ["", "{", "ab" * 32, '{"id": "x", "public_key": "AA=="}', "[1]"])
def test_a_bad_card_is_refused_in_one_line_that_names_its_file(tmp_path, monkeypatch, text):
    (tmp_path / "web.json").write_text(text)
    monkeypatch.setenv("STAGEWIRE_TRUST", str(tmp_path))
    with pytest.raises(ConfigError, match=r"^[^\n]*web\.json, line 1: [^\n]*$") as raised:
        assert Runtime("app").peers
    assert "abab" not in str(raised.value)


def test_cards_may_have_comments_and_nulls_and_stand_in_the_variable(tmp_path, monkeypatch):
    text = card_of("a").replace('"a"', "null") + "  # no name\n# the next one\n" + card_of("b")
    (tmp_path / "cards").write_text(f"# staff\n{text}\n# the end")
    for value in (text, f"# staff\n{text}", f"'{text}'", str(tmp_path / "cards")):
        monkeypatch.setenv("STAGEWIRE_TRUST", value)
        assert [peer.name for peer in Runtime("app").peers] == ["", "b"]


@pytest.mark.parametrize(
    ("variable", "value", "text", "said"),
    [
        ("TRUST", "card", "\n", "card, line 2: .* it is empty"),
        ("TRUST", "card", "```json\n{}", "card, line 1: .* a card starts with {"),
        ("TRUST", "ab" * 32, "", "^STAGEWIRE_TRUST is a seed, which is secret"),
        ("TRUST", "ab" * 31, "", "^STAGEWIRE_TRUST names no file, and may hold a seed"),
        ("TRUST", "SEED=" + "ab" * 32, "", "^STAGEWIRE_TRUST names no file, and may hold a seed"),
        ("TRUST", "~no-such-user/cards", "", "^cannot read ~no-such-user/cards"),
        ("TRUST", "x" * 300, "", "^cannot read x+: File name too long"),
        ("SEED", "web.seed", "", "names web.seed, which is no file"),
        ("SEED", "/Users/Ann/seed", "", "names /Users/Ann/seed, which is no file"),
        ("SEED", "/Xab" + "ab" * 19, "", "^STAGEWIRE_SEED holds no seed"),
        ("SEED", "secrets/seed", "", "names secrets/seed, which is no file"),
        ("SEED", "secrets/" + "ab" * 32, "", "^STAGEWIRE_SEED holds no seed"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, monkeypatch, variable, value, text, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "card").write_text(text)
    monkeypatch.setenv(f"STAGEWIRE_{variable}", value)
    with pytest.raises(ConfigError, match=said) as raised:
        assert (app := Runtime("app")).id and app.peers
    assert "abab" not in str(raised.value)


def test_given_cards_are_listed_with_no_data_dir(tmp_path, monkeypatch):
    (tmp_path / "svc.py").write_text("from stagewire import Runtime\napp = Runtime('svc')")
    monkeypatch.setenv("STAGEWIRE_TRUST", card := card_of("a"))
    assert json.loads(card)["id"] in stagewire(tmp_path, "trust", "svc:app", "--list")

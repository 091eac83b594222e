"""What a fleet's diary must show, by docs/delivery.md. Each allowance is a line of that page."""

from collections import Counter

from life.fleet.apps import ATTEMPTS

_TROUBLE = ("crash", "stop", "cut", "faults")


def missing(setup, diary):
    """What has yet to happen, once all is mended and each dead letter is replayed."""
    wanted = []
    for app, handlers in _apps(setup).items():
        for number, script in _owed(setup, diary, app).items():
            done = {entry["handler"] for entry in _of(diary, "done", number, app)}
            lines = {entry["line"] for entry in diary.of("receipt", number) if entry["by"] == app}
            if lacking := set(handlers) - done:
                wanted.append(f"{app} never runs {sorted(lacking)} for order {number}")
            elif len(lines) < script.receipts:
                wanted.append(f"a receipt of {app} for order {number} never arrives")
    return wanted


def check(setup, diary):
    for entry in diary.of("wrong"):
        raise AssertionError(f"order {entry['number']}: {entry['what']}")
    assert not (lacking := missing(setup, diary)), lacking[0]
    for entry in diary.of("answer"):
        assert entry["answer"] in ((42, None) if _troubled(diary) else (42,)), "a call fails"
    for app in _apps(setup):
        _check_repeats(setup, diary, app)
        _check_overlaps(setup, diary, app)
        if setup.atomic:
            _check_receipts(setup, diary, app)
        if setup.keyed:
            _check_order(setup, diary, app)
        if setup.strategy == "retry" and not _troubled(diary, "crash", "cut", "faults"):
            _check_attempts(setup, diary, app)


def _check_repeats(setup, diary, app):
    """A handler that has succeeded runs again only if that was not heard of, or it left a trace."""
    runs = Counter((entry["number"], entry["handler"]) for entry in _of(diary, "done", None, app))
    for (number, handler), count in runs.items():
        assert count == 1 or _troubled(diary), f"{handler} runs {count} times for order {number}"


def _check_overlaps(setup, diary, app):
    """While its process lives and reaches the broker, nothing of its order or key begins."""
    running, scripts, passed = {}, _scripts(diary), _passed(setup, diary, app)
    for entry in diary.read():
        event, number = entry["event"], entry["number"]
        if event in ("cut", "faults"):
            return
        if event == "crash":
            running = {n: host for n, host in running.items() if host != entry["host"]}
        elif event == "left" and entry["app"] == app:
            running.pop(number, None)
        elif event == "began" and entry["app"] == app:
            for other in running:
                same_key = setup.keyed and scripts[other].key == scripts[number].key
                same_key = same_key and not passed & {other, number}
                assert other != number and not same_key, f"order {number} begins beside {other}"
            running[number] = entry["host"]


def _check_receipts(setup, diary, app):
    """The emits of exactly one run leave, whole."""
    if _troubled(diary) and not _has_ids(setup):
        return
    for number, script in _scripts(diary).items():
        got = [entry for entry in diary.of("receipt", number) if entry["by"] == app]
        assert len({entry["run"] for entry in got}) <= 1, f"order {number} bills in two runs"
        assert len(got) <= script.receipts, f"order {number} has a receipt twice"
        is_done = any(entry["handler"] == "bill" for entry in _of(diary, "done", number, app))
        assert is_done or not got, f"order {number} bills, though its handler failed"


def _check_order(setup, diary, app):
    limited = "max_deliver" in dict(setup.route) and _troubled(diary)
    if limited or (_troubled(diary, "faults") and setup.transport != "jetstream"):
        return
    scripts, owed, done = _scripts(diary), _owed(setup, diary, app), set()
    in_line = {number for number in owed if not scripts[number].delay}
    in_line -= _passed(setup, diary, app)
    for entry in _of(diary, "done", None, app):
        if entry["handler"] == "bill" and (number := entry["number"]) in in_line:
            earlier = (n for n in in_line - done if n < number)
            overtaken = [n for n in earlier if scripts[n].key == scripts[number].key]
            assert not overtaken, f"order {number} overtakes {overtaken} of its key"
            done.add(number)


def _check_attempts(setup, diary, app):
    """They are counted across hosts, stops and deploys."""
    for number in _owed(setup, diary, app):
        failures = 0
        for entry in diary.read():
            if entry["number"] == number and entry["app"] == app:
                failures += entry["event"] == "raised"
                assert failures <= ATTEMPTS, f"order {number} has too many attempts"
                if entry["event"] == "dead_lettered":
                    assert failures == ATTEMPTS, f"order {number} is dead after {failures}"
                    failures = 0


def _owed(setup, diary, app):
    """The orders that the app must handle, with their scripts."""
    has_disk = app != "office" or setup.disks != "none"
    is_durable = setup.transport == "jetstream" or (setup.transport == "mqtt" and has_disk)
    if _troubled(diary) and not is_durable:
        return {}
    scripts, owed = _scripts(diary), {}
    for number in (entry["number"] for entry in diary.of("accepted")):
        script = scripts[number]
        is_given_up = setup.strategy == "log" and script.fails
        was_told = any(e["app"] == "shop" for e in diary.of("failed", number))
        if not (is_given_up or was_told):
            owed[number] = script
    return owed


def _passed(setup, diary, app):
    """The dead letters that hold no key."""
    letters = _of(diary, "dead_lettered", None, app) if setup.strategy == "passable" else []
    return {entry["number"] for entry in letters}


def _has_ids(setup):
    return setup.signed or setup.transport != "mqtt"


def _apps(setup):
    return {"office": setup.handlers} | ({"audit": ("bill",)} if setup.second_app else {})


def _scripts(diary):
    return {entry["number"]: entry["script"] for entry in diary.of("emit")}


def _of(diary, event, number, app):
    return [entry for entry in diary.of(event, number) if entry["app"] == app]


def _troubled(diary, *events):
    return any(diary.of(event) for event in events or _TROUBLE)

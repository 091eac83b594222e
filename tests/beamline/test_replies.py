"""A request reaches a replica twice: by the stream, and by the tap that knows its reply subject."""

from functools import partial

import pytest

from stagewire.protocols.beamline.jobs.assignments import Assignments
from stagewire.runtime.transports.nats.connection.transport import NATSTransport

DECIDE = "beamline.router.v1.decide"


@pytest.fixture
def release_tap(monkeypatch):
    """Holds back what the tap hears, as a busy server or a slow route of a cluster does."""
    held, subscribe = [], NATSTransport.subscribe

    async def lagging(self, route, deliver):
        def hold(delivery):
            held.append(partial(deliver, delivery))
            if released:
                release()

        return await subscribe(self, route, hold if route.address == DECIDE else deliver)

    def release():
        released.append(True)
        while held:
            held.pop(0)()

    released = []
    monkeypatch.setattr(NATSTransport, "subscribe", lagging)
    return release


@pytest.mark.parametrize("fields", [{}, {"version": "2"}], ids=["decision", "refusal"])
async def test_a_tap_that_comes_after_the_answer_still_replies(site, release_tap, fields):
    await site.start()
    shared, own = await site.hear(f"{DECIDE}.reply"), await site.hear("_INBOX.own.*")
    request = site.request(**fields)
    await site.publish(DECIDE, request, reply="_INBOX.own.1")
    [answer] = await shared.wait()
    release_tap()
    assert await own.wait() == [answer]

    await site.publish(DECIDE, request, reply="_INBOX.own.2")
    await own.wait(2)
    await site.settled()
    assert ([reply.subject[-1] for reply in own], len(shared)) == (["1", "2"], 1)


async def test_a_late_tap_does_not_answer_the_named_subject_again(site, release_tap):
    await site.start()
    own = await site.hear("_INBOX.own")
    await site.publish(DECIDE, site.request(), {"reply_to": "_INBOX.own"}, reply="_INBOX.own")
    await own.wait()
    release_tap()
    assert (await site.decide())["ok"]
    assert len(own) == 1


async def test_identical_requests_at_once_get_one_reply_each(site):
    await site.start()
    shared, own = await site.hear(f"{DECIDE}.reply"), await site.hear("_INBOX.own.*")
    request = site.request()
    for number in range(5):
        await site.publish(DECIDE, request, reply=f"_INBOX.own.{number}")
    await own.wait(5)
    await site.settled()
    assert (sorted(reply.subject[-1] for reply in own), shared) == (list("01234"), [])


async def test_an_extension_may_be_given_more_than_five_seconds(site):
    await site.extension("slow", "validator", {"status": "ok"}, timeout_ms=600_000)
    site.policy(validators=[{"id": "slow"}])
    await site.start()
    assert (await site.decide())["ok"]


async def test_a_request_that_succeeds_on_a_later_try_is_answered(site, monkeypatch):
    await site.start(nats_js_backoff_seconds=[0.01])
    faults, unhindered = [RuntimeError("once")], Assignments.publish

    async def publish(*arguments):
        if faults:
            raise faults.pop()
        await unhindered(*arguments)

    monkeypatch.setattr(Assignments, "publish", publish)
    jobs = await site.hear("caf.exec.assign.v1")
    decision = (await site.decide(push_assignment=True))["decision"]
    [job] = await jobs.wait()
    assert (job["assignment_id"], faults) == (decision["metadata"]["assignment_id"], [])

import asyncio

import pytest

from stagewire import (
    Behavior,
    ConfigError,
    Context,
    Continue,
    Drop,
    Fail,
    Message,
    Personality,
    Pipeline,
    Runtime,
)
from stagewire.behaviors import Casual, ContentKeyDedupe, Critical, IDDedupe, Normal

MESSAGE = Message(id="m", kind="k", payload=[], content_key="fact")
CHILL = Context(personality=Personality(chill=90))


def append(letter):
    return lambda message, context: Continue(message.replace(payload=[*message.payload, letter]))


def never(message, context):
    pytest.fail("a stage ran after the end")


class KnownLedger:
    def has_id(self, kind, message_id, other_id):
        return message_id == "m"

    def has_content_key(self, kind, content_key):
        return content_key == "fact"


async def test_oracle_1_all_continue():
    result = await Pipeline([append("A"), append("B"), append("C")]).run(MESSAGE, Context())
    assert result == Continue(MESSAGE.replace(payload=["A", "B", "C"]))


async def test_oracle_2_a_drop_ends_the_run():
    stages = [append("A"), lambda m, c: Drop("no"), never]
    assert await Pipeline(stages).run(MESSAGE, Context()) == Drop("no")


async def test_oracle_3_a_fail_ends_the_run():
    error = ValueError("no")
    stages = [append("A"), lambda m, c: Fail(error), never]
    assert await Pipeline(stages).run(MESSAGE, Context()) == Fail(error)


async def test_oracle_4_chill_filters_normal():
    assert await Pipeline([Normal()]).run(MESSAGE, CHILL) == Drop("filtered_by_chill")


async def test_oracle_5_chill_never_filters_critical():
    assert await Pipeline([Critical()]).run(MESSAGE, CHILL) == Continue(MESSAGE)


async def test_oracle_6_casual_asks_its_function():
    result = await Pipeline([Casual(lambda message, personality: False)]).run(MESSAGE, CHILL)
    assert result == Drop("filtered_by_personality")


async def test_casual_asks_its_function_on_a_node_with_no_personality():
    casual = Casual(lambda message, personality: personality != Personality())
    assert await Pipeline([casual]).run(MESSAGE, Context()) == Drop("filtered_by_personality")


async def test_oracle_7_ids_differ_by_the_nanosecond():
    behavior = Behavior("k", int)
    app = Runtime("a", [behavior])
    app.settings.clock.now_ns = lambda: 1_700_000_000_000_000_000
    async with app:
        first, second = [(await app.emit(behavior, 1)).message for _ in range(2)]
    assert second.timestamp_ns - first.timestamp_ns == 1
    assert first.id != second.id


async def test_oracle_8_a_known_id_drops():
    result = await Pipeline([IDDedupe()]).run(MESSAGE, Context(ledger=KnownLedger()))
    assert result == Drop("duplicate_id")


async def test_oracle_9_a_known_content_key_drops():
    pipeline, context = Pipeline([ContentKeyDedupe()]), Context(ledger=KnownLedger())
    assert await pipeline.run(MESSAGE, context) == Drop("duplicate_content")
    assert isinstance(await pipeline.run(MESSAGE.replace(content_key=""), context), Continue)


async def test_plain_async_and_class_stages_mix():
    class Third:
        async def process(self, message, context):
            return append("C")(message, context)

    async def second(message, context):
        await asyncio.sleep(0)
        return append("B")(message, context)

    match await Pipeline([append("A"), second, Third()]).run(MESSAGE, Context()):
        case Continue(message):
            assert message.payload == ["A", "B", "C"]
        case other:
            pytest.fail(repr(other))


async def test_a_stage_that_raises_is_a_fail_that_names_it():
    def explode(message, context):
        raise KeyError("x")

    result = await Pipeline([explode, never]).run(MESSAGE, Context())
    assert (result.stage, result.reason) == ("explode", "KeyError")
    assert "explode" in str(result.error)


@pytest.mark.parametrize("answer", [None, True, MESSAGE])
async def test_a_stage_that_returns_no_result_is_a_fail(answer):
    def sloppy(message, context):
        return answer

    result = await Pipeline([sloppy, never]).run(MESSAGE, Context())
    assert isinstance(result, Fail)
    assert "sloppy returned" in str(result.error)


async def test_cancellation_passes_through():
    async def cancelled(message, context):
        raise asyncio.CancelledError

    with pytest.raises(asyncio.CancelledError):
        await Pipeline([cancelled]).run(MESSAGE, Context())


@pytest.mark.parametrize("stage", [IDDedupe, 7])
def test_what_is_no_stage_is_refused(stage):
    with pytest.raises(ConfigError):
        Pipeline([stage])


async def test_passing_on_what_is_no_message_is_blamed_on_that_stage():
    def slip(message, context):
        return Continue(message.payload)

    assert (await Pipeline([slip, never]).run(MESSAGE, Context())).stage == "slip"

import asyncio

from stagewire import Continue, Runtime
from stagewire.behaviors import MeshRequest
from support import free_port, introduce

note = MeshRequest("note").WithPayload(int)


async def test_smoke():
    a, b = (Runtime(n, [note], mesh=f"127.0.0.1:{free_port()}") for n in ("zoë", "bob"))
    introduce(a, b)
    got = []

    @b.on(note)
    async def double(message):
        got.append(message.payload)
        return message.payload * 2

    async with a:
        async with b:
            assert isinstance(await a.emit(note, 1, to=b.id), Continue)
            assert (await a.call(note, 2, to=b.id)).payload == 4
            await asyncio.gather(*(a.emit(note, n, to=b.id) for n in range(500)))
            assert len(got) == 502
        result = await a.emit(note, 1, to=b.id)
        assert str(result.cause) == "mesh send to bob: connection refused"

"""The contract, as outside tools see it through the gateway."""

import asyncio
import shutil
from collections import Counter

import pytest
from f8.rig import EDGES, LONG, NODES
from hypothesis import given, settings

from stagewire.protocols.f8 import Contract, Gateway

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture
async def gateway(rig):
    await rig.engines("a", "b")
    await rig.apply(NODES, EDGES)
    return await rig.run(Gateway("127.0.0.1:0"))


async def test_the_document_is_valid_openapi(rig, gateway):
    validator = pytest.importorskip("openapi_spec_validator")
    served = await (await rig.http.get(f"{gateway.url}/openapi.json")).json()
    assert served["servers"][0]["url"] == gateway.url
    assert served["paths"] == Contract().document["paths"]
    validator.validate(served)


async def test_schemathesis_finds_no_500_and_no_reply_outside_the_contract(
    gateway, monkeypatch, tmp_path
):
    schemathesis = pytest.importorskip("schemathesis")
    from schemathesis.specs.openapi.checks import response_schema_conformance

    monkeypatch.chdir(tmp_path)
    statuses = Counter()

    def send(case):
        # Most random names find no instance, so aim half at a real one.
        if case.path_parameters and statuses.total() % 2:
            case.path_parameters |= {"serviceSlug": "f8_engine", "instanceId": "a"}
        response = case.call(headers={"client-id": "ui"})
        statuses[response.status_code] += 1
        assert response.status_code != 500, response.text
        case.validate_response(response, checks=[response_schema_conformance])

    def fuzz():
        schema = schemathesis.openapi.from_url(f"{gateway.url}/openapi.json")
        operations = [result.ok() for result in schema.get_all_operations()]
        for operation in sorted(operations, key=lambda each: "terminate" in each.path):
            # Building the strategies for bad requests takes most of the time.
            bad_too = LONG or operation.path.endswith(("setState", "ping"))
            for mode in list(schemathesis.GenerationMode)[: 1 + bad_too]:
                cases = operation.as_strategy(generation_mode=mode)
                settings(max_examples=20 if LONG else 3)(given(cases)(lambda case: send(case)))()

    await asyncio.to_thread(fuzz)
    assert statuses[200] > 10 and statuses[400] > 3


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
async def test_a_call_from_the_swagger_page_works_offline(rig, gateway):
    playwright = pytest.importorskip("playwright.async_api")
    async with playwright.async_playwright() as driver:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=[offline])
        page, fetched = await browser.new_page(), []
        page.on("request", lambda request: fetched.append(request.url))
        await page.goto(f"{gateway.url}/docs")
        operation = page.locator("#operations-instance-setState")
        await operation.locator(".opblock-summary-control").click()
        await playwright.expect(operation.locator("textarea")).to_contain_text(
            "state/c/step", timeout=30_000
        )
        await operation.get_by_role("button", name="Execute").click()
        response = operation.locator(".live-responses-table")
        await playwright.expect(response).to_contain_text('"revision"', timeout=30_000)
        await browser.close()
    assert (await rig.state("a"))["state/c/step"] == 2
    assert all(url.startswith((gateway.url, "data:")) for url in fetched)

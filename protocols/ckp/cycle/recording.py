"""From a stateful request to its instance, and a task's way from state to state."""

from collections.abc import Hashable
from typing import Any

import msgspec

from stagewire import UNORDERED, Clock, ConfigError, Message
from stagewire.protocols.ckp.cycle.publisher import Publisher
from stagewire.protocols.ckp.definition.kernel import TASK_ACTIONS, TRANSITIONS, Kernel
from stagewire.protocols.ckp.storage.instances import MESSAGE, Draft, Instance
from stagewire.protocols.ckp.storage.repository import INSTANCES
from stagewire.protocols.ckp.storage.store import INSTANCE_ID, Storage
from stagewire.protocols.ckp.wire.envelope import KernelError, Request, encode_object


def task_of(request: Request) -> Hashable:
    """The ordering key: one task's transitions keep their order, and no other request waits."""
    data = request.body.get("data") if request.action in TRANSITIONS else None
    task_id = data.get("task_id") if type(data) is dict else None
    return task_id if type(task_id) is str else UNORDERED


class Recorder:
    def __init__(
        self, kernel: Kernel, storage: Storage, publisher: Publisher, clock: Clock
    ) -> None:
        self.svid = ""
        self._kernel = kernel
        self._storage = storage
        self._publisher = publisher
        self._clock = clock

    def is_task(self, action: str) -> bool:
        return action in TASK_ACTIONS and self._kernel.has_tasks

    async def prepare(self, message: Message[Request]) -> None:
        """Before the handler: refuse an illegal transition, and spot a message seen before."""
        request = message.payload
        if not self._storage.is_open:
            await self._storage.open()
        if not self._kernel.has_tasks:
            return
        if request.action not in TRANSITIONS:
            if earlier := await self._storage.made_by(request.trace_id, message.id):
                self._repeat(request, earlier, earlier.transitions[0])
            return
        task = request.task = await self._task_named(message)
        for transition in task.transitions:
            if (transition.get(MESSAGE), transition["note"]) == (message.id, request.action):
                return self._repeat(request, task, transition)
        if task.status != (needed := TRANSITIONS[request.action][0]):
            raise KernelError("conflict", f"{task.id} is {task.status}, not {needed}")

    def draft(self, request: Request) -> Draft:
        """Begin an instance for a handler that asks for one."""
        if self._kernel.has_tasks:  # A repeated request must find its instance by its ID.
            raise ConfigError("a task kernel's instances are made by the loop alone")
        instance = self._begin(request, [self._kernel.urn], self._clock.now_ns())
        return Draft(instance, self._kernel.storage / INSTANCES / instance.id, self._clock.now_ns)

    def unhandled(self, request: Request) -> dict[str, Any]:
        """The answer to a task action for which the kernel has no handler."""
        if request.action != "task.complete":
            return {}
        if not isinstance(output := request.data.get("output"), dict):
            raise KernelError("bad_request", "data.output must be an object")
        return output

    async def record(
        self, message: Message[Request], used: list[str], now_ns: int, room: int
    ) -> None:
        """Write and commit the instance, unless its answer is too large to be sent."""
        request = message.payload
        data = encode_answer(request.answer, room)
        if request.draft is not None:
            await self._storage.open()
            instance = request.draft.instance
            instance.manifest["prov:used"] = used
        else:
            instance = request.task or self._begin(request, used, now_ns)
        details: dict[str, Any] = {MESSAGE: message.id} if self._kernel.has_tasks else {}
        status = "completed"
        if self.is_task(request.action):
            status = TRANSITIONS[request.action][1] if request.task else "pending"
            details |= _task_details(request, instance, status)
        if request.draft is None or instance.status != status:
            instance.move(status, request, now_ns, **details)
        self._name(request, instance, status)
        if request.task is not None and status == "completed":
            await self._publisher.confirm(message)
        if status == "completed" and instance.data is None:
            instance.seal(data, now_ns)
        await self._storage.commit(instance.id, instance.files(self.svid, now_ns))

    def _begin(self, request: Request, used: list[str], now_ns: int) -> Instance:
        instance_id = self._storage.reserve(request.trace_id, now_ns)
        return Instance.begin(instance_id, self._kernel, request, used, now_ns)

    async def _task_named(self, message: Message[Request]) -> Instance:
        if message.subject != self._kernel.subjects.input:
            raise KernelError("bad_request", f"transitions go to {self._kernel.subjects.input}")
        task_id = message.payload.data.get("task_id")
        if not (isinstance(task_id, str) and INSTANCE_ID.fullmatch(task_id)):
            raise KernelError("bad_request", "data.task_id must be an ID that task.create gave")
        task = await self._storage.read(task_id)
        if task is None or task.manifest.get("instance_type") != "task.create":
            raise KernelError("conflict", f"there is no task {task_id}")
        return task

    def _repeat(self, request: Request, instance: Instance, transition: dict[str, Any]) -> None:
        if transition["note"] != request.action:
            return
        sealed = instance.data if transition["to"] == "completed" else None
        request.answer = msgspec.json.decode(sealed) if sealed else transition.get("answer", {})
        request.repeated, request.event_sent = True, request.action == "task.complete"
        self._name(request, instance, transition["to"])

    def _name(self, request: Request, instance: Instance, status: str) -> None:
        request.instance_id = instance.id
        added = {"task_id": instance.id, "status": status} if self.is_task(request.action) else {}
        named = {**request.answer, **added, "instance_id": instance.id}
        request.encoded = encode_object(named, "the handler's answer")


def encode_answer(answer: object, room: int) -> bytes:
    data = encode_object(answer, "the handler's answer")
    if len(data) > room:
        raise KernelError("handler_error", f"the answer has {len(data)} bytes, and {room} fit")
    return data


def _task_details(request: Request, task: Instance, status: str) -> dict[str, Any]:
    """What the ledger keeps of a transition. The output goes to data.json instead."""
    task.manifest["retries"] = task.manifest.get("retries", 0) + (request.action == "task.retry")
    given = {key: value for key, value in request.data.items() if key != "task_id"}
    details = {"user": request.caller.user}
    if status == "completed":
        return details
    extras = {"delta": given.pop("delta", None), "data": given, "answer": request.answer}
    return details | {key: value for key, value in extras.items() if value not in (None, {})}

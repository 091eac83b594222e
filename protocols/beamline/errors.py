"""What can go wrong in BeamLine's own terms."""

from typing import Any

from stagewire import InvalidMessage, StagewireError

SCHEMA = "SCHEMA_VALIDATION_FAILED"
VERSION = "VERSION_UNSUPPORTED"
CORRELATION = "CORRELATION_FIELDS_INVALID"
TENANT = "TENANT_FORBIDDEN"

# An `InvalidMessage` with one of these reasons failed at that stage of validation.
VALIDATION_STAGES = {
    SCHEMA: "schema",
    VERSION: "version",
    CORRELATION: "correlation",
    TENANT: "tenant",
}


class RouterError(StagewireError):
    """A request was answered with an error. `code` is BeamLine's name for it."""

    def __init__(self, code: str, message: str, details: dict[str, Any] | None = None) -> None:
        super().__init__(f"{code}: {message}")
        self.code = code
        self.message = message
        self.details = details


class JobRefused(StagewireError):
    """A worker raises it for a job that can never succeed, so that it is not tried again."""


class PublishFailed(StagewireError):
    """Something that must be sent was not, so the message that caused it comes again."""


class TenantNotAllowed(StagewireError):
    """An ack or a result is for a tenant off the allowlist, which may yet be mended."""


class SubjectNotAllowed(StagewireError):
    """A message came on a subject that `NATS_SUBJECT_ALLOWLIST` leaves out."""


def schema_error(detail: object) -> InvalidMessage:
    return InvalidMessage(SCHEMA, str(detail)[:500])

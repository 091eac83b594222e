"""Seals each report. Its events reach Quake.Alerts, and `bulletin` comes from Quake.Writer."""

from stagewire.protocols.ckp import KernelError, KernelProcessor, emit, on


class Intake(KernelProcessor):
    @on("quake.create")
    def report(self, data):
        place, mag = data.get("place"), data.get("mag")
        if not (isinstance(place, str) and isinstance(mag, int | float)):
            raise KernelError("bad_request", "give a place and a numeric mag")
        return emit("QuakeReported", place=place, mag=mag)


if __name__ == "__main__":
    Intake.run()

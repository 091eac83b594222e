"""Hears every event of Quake.Intake, and remembers the latest strong quakes."""

from collections import deque

from stagewire.protocols.ckp import KernelProcessor, on

STRONG = 5


class Alerts(KernelProcessor):
    def __init__(self, ck_dir=None):
        super().__init__(ck_dir)
        self.places = deque(maxlen=100)

    @on("alert.assess")
    async def assess(self, data):
        strong = data.get("event_type") == "QuakeReported" and data["mag"] >= STRONG
        if strong:
            self.places.append(data["place"])
        return {"alert": strong}

    @on("alert.list")
    async def list_alerts(self, data):
        return {"places": list(self.places)}


if __name__ == "__main__":
    Alerts.run()

"""Streams a bulletin word by word. It fills in a template where an agent would ask a model."""

from stagewire.protocols.ckp import KernelProcessor, on


class Writer(KernelProcessor):
    @on("bulletin")
    async def bulletin(self, data, stream=None):
        text = data.get("persona", {}).get("system_prompt", "Magnitude {mag} near {place}.")
        for field in ("place", "mag"):
            text = text.replace(f"{{{field}}}", str(data.get(field, "unknown")))
        words = text.split()[: data.get("constraints", {}).get("max_words")]
        for word in words:
            await stream("content_block_delta", {"text": f"{word} "})
        return {"text": " ".join(words)}


if __name__ == "__main__":
    Writer.run()

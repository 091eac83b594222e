name: newsreader
system_prompt: "Good evening. A quake of magnitude {mag} has struck near {place}."

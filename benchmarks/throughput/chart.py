"""The figures as an SVG bar chart, legible on light and dark pages."""

TITLES = {
    "relay 200B": "Relay",
    "atomic 200B": "Relay, ours atomic",
    "chain 200B": "Chain, ours signed",
    "produce 200B": "Produce, ours stored",
    "plain 200B": "Plain def handler",
    "core 200B": "Core NATS",
    "jetstream 200B": "JetStream, acked",
    "signed 200B": "JetStream, ours signed",
    "request 200B": "Request and reply",
    "mqtt 200B": "MQTT QoS 1",
    "mesh 200B": "Mesh, ours signed",
    "verify 200B": "Verify, dedupe, store",
    "publish 200B": "Sign, store, publish",
}
COLOURS = {"stagewire": "#1f7ae0", "faststream": "#e08a1f", "by hand": "#8b949e"}
_LEFT, _LONGEST, _ROW = 250, 380, 20


def draw(results):
    parts, y = [], 34
    for key, title in TITLES.items():
        rates = {name: it["rate"] for name, it in results.get(key, {}).items() if name in COLOURS}
        if rates:
            parts.append(f'<text x="10" y="{y + 13}" font-weight="bold">{title}</text>')
        for name, rate in rates.items():
            width = _LONGEST * rate / max(rates.values())
            parts += [
                f'<text x="{_LEFT - 8}" y="{y + 13}" text-anchor="end">{name}</text>',
                f'<rect x="{_LEFT}" y="{y}" width="{width:.0f}" height="16"',
                f' rx="2" fill="{COLOURS[name]}"/>',
                f'<text x="{_LEFT + width + 6:.0f}" y="{y + 13}">{rate:,.0f}</text>',
            ]
            y += _ROW
        y += 12
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 700 {y}" width="700"',
            ' font-family="sans-serif" font-size="13" fill="#1f2328">',
            f'<rect width="700" height="{y}" rx="6" fill="#fff"/>',
            '<text x="10" y="20">Messages a second. Each group has its own scale.</text>',
            *parts,
            "</svg>\n",
        ]
    )

"""Build the manual as a site in build/manual/site, and fail on a broken link or anchor.

Pages link to each other as files do. A link to source code, such as an example, leads on the site
to a page that shows that code.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONFIG = Path(__file__).with_name("zensical.toml")
STYLE = ROOT / "lint" / "manual.css"
BUILD = ROOT / "build" / "manual"
CODE_OR_LINK = re.compile(r"^ *```.*?^ *```|`[^`\n]*`|\]\((?!\w+:|#)([^)#\s]+)", re.M | re.S)
PAGES = ("*.md", "docs/**/*.md", "examples/*/README.md")
PICTURES = (".png", ".svg")


def put(path: Path, content: str | bytes) -> None:
    copy = BUILD / "pages" / path.relative_to(ROOT)
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_bytes(content.encode() if isinstance(content, str) else content)


def code_page(target: Path) -> str:
    """A file, or each source file of a folder."""
    parts = ["---\nsearch:\n  exclude: true\n---", f"# {target.relative_to(ROOT)}"]
    for file in sorted(target.rglob("*")) if target.is_dir() else [target]:
        if file != target:
            if file.suffix not in (".py", ".json", ".toml", ".yaml"):
                continue
            parts.append(f"## {file.relative_to(target)}")
        parts.append(f"`````{file.suffix[1:]}\n{file.read_text().rstrip()}\n`````")
    return "\n\n".join(parts) + "\n"


def add(page: Path) -> None:
    """Copy a page and what it links to."""

    def follow(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        target = Path(os.path.normpath(page.parent / found[1]))
        if not (target.is_relative_to(ROOT) and target.exists()):
            faults.append(f"{page.relative_to(ROOT)} links to {found[1]}, which is not there")
        elif (target / "README.md").exists():
            return f"]({found[1].rstrip('/')}/README.md"
        elif target.suffix in PICTURES:
            put(target, target.read_bytes())
        elif target.suffix != ".md":
            put(target.with_name(f"{target.name}.md"), code_page(target))
            return f"]({found[1].rstrip('/')}.md"
        return found[0]

    # In a table, GitHub needs `a \| b` and this Markdown would show the backslash.
    def unescaped(row: re.Match[str]) -> str:
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    text = CODE_OR_LINK.sub(follow, page.read_text())
    put(page, re.sub(r"^\|.*", unescaped, text, flags=re.M))


if __name__ == "__main__":
    shutil.rmtree(BUILD, ignore_errors=True)
    pages = [page for pattern in PAGES for page in ROOT.glob(pattern)]
    names = {str(page.relative_to(ROOT)) for page in pages}
    listed = set(re.findall(r'"([^"]+\.md)"', CONFIG.read_text()))
    faults = [f"{name} is not in the nav of lint/{CONFIG.name}" for name in sorted(names - listed)]
    faults += [f"{name} is in the nav, but is not there" for name in sorted(listed - names)]
    for page in pages:
        add(page)
    put(STYLE, STYLE.read_text())
    shutil.copy(CONFIG, BUILD)
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    built = subprocess.run(command, cwd=BUILD, stderr=subprocess.PIPE, text=True)
    # It colours each letter, even in a log, and ends a list of broken links with a traceback.
    sys.stderr.write(re.sub(r"(?s)\x1b\[[\d;]*m|Traceback.*--strict flag.*", "", built.stderr))
    if faults or built.returncode:
        sys.exit("\n".join([*faults, "The manual has faults."]))
    print("To read it: python3 -m http.server --bind 127.0.0.1 --directory build/manual/site")

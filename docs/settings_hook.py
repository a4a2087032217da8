"""An MkDocs hook that fills settings.md with the command's own configuration files, whose comments explain each key."""

from pathlib import Path

from mkdocs.structure.pages import Page

CONFIGS = Path(__file__).parents[1] / "configs"
GROUPS = ("experiment", "data", "loss", "method", "model", "trainer", "logger")


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri != "settings.md":
        return markdown
    parts = [markdown, "## Every run", _listing(CONFIGS / "config.yaml")]
    for group in GROUPS:
        parts.append(f"## `{group}=`")
        for path in sorted((CONFIGS / group).glob("*.yaml")):
            parts += [f"### `{group}={path.stem}`", _listing(path)]
    return "\n\n".join(parts)


def _listing(path: Path) -> str:
    return f"```yaml\n{path.read_text(encoding='utf-8')}```"

"""MkDocs hooks for links that leave docs/, which work as they are in the repository."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    for path in [
        ROOT / "CHANGELOG.md",
        ROOT / "SECURITY.md",
        *sorted(ROOT.glob("results/paper/*.png")),
    ]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"(?<!!)\[([^]]+)\]\(\.\./(?!CHANGELOG|SECURITY)[^)]+\)", r"\1", markdown)
    markdown = markdown.replace("](docs/", "](")
    return markdown.replace("](../", "](").replace('src="../', 'src="')

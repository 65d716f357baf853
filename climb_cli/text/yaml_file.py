"""YAML with every scalar left as text, and with limits that are checked before anything is built."""

from pathlib import Path
from typing import Any

import yaml

from climb_cli.errors import ClimbError
from climb_cli.text.decoding import excerpt, read_text

MOST_BYTES = 256_000
MOST_DEPTH = 8


def read_yaml(path: Path) -> Any:
    """Nested dicts, lists and strings. Keys are in lower case; a band called NO or 01 keeps its name."""
    text = read_text(path, MOST_BYTES)
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MOST_DEPTH:
                raise ClimbError(
                    f"{path}: is nested deeper than the limit of {MOST_DEPTH} levels. Flatten it."
                )
            if isinstance(event, yaml.AliasEvent):
                raise ClimbError(
                    f"{path}: uses the YAML alias {excerpt(event.anchor)}. Write the value out instead."
                )
        return _plain(yaml.compose(text, yaml.BaseLoader), path)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "unreadable")
        line = f", line {mark.line + 1}" if mark else ""
        raise ClimbError(
            f"{path}{line}: is not valid YAML ({problem}). Check brackets, and indent with spaces."
        ) from error


def _plain(node: yaml.Node | None, path: Path) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, path) for item in node.value]
    if not isinstance(node, yaml.MappingNode):
        return node.value.strip() if node else None
    mapping = {}
    for key, value in node.value:
        name = str(_plain(key, path)).lower()
        if name in mapping:
            raise ClimbError(
                f"{path}, line {key.start_mark.line + 1}: repeats the key {excerpt(name)}. Keep one."
            )
        mapping[name] = _plain(value, path)
    return mapping

"""XML, JSON and YAML, with limits on size and depth that are checked before anything is built."""

import io
import json
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import yaml
from defusedxml import DefusedXmlException, ElementTree

from climb_cli.errors import ClimbError
from climb_cli.text.decoding import encoding_of, excerpt, read_text, to_number

# The largest real metadata, EnMAP's, has 4 MB and 86,000 elements.
MOST_XML_BYTES = 32_000_000
MOST_ELEMENTS = 1_000_000
MOST_XML_DEPTH = 40

# A STAC item of 400 bands has 0.1 MB.
MOST_JSON_BYTES = 4_000_000
MOST_JSON_DEPTH = 40

MOST_YAML_BYTES = 256_000
MOST_YAML_DEPTH = 8


def read_xml(path: Path) -> Element:
    try:
        with path.open("rb") as file:
            return parse_xml(file.read(MOST_XML_BYTES + 1), str(path))
    except OSError as error:
        raise ClimbError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def parse_xml(data: bytes, where: str) -> Element:
    """The root element. Namespaces are dropped, since they change with each version of a product."""
    if len(data) > MOST_XML_BYTES:
        raise _over_limit(where, f"{MOST_XML_BYTES // 10**6} MB")
    depth = count = 0
    events = ElementTree.iterparse(io.BytesIO(data), ("start", "end"))
    try:
        for event, element in events:
            if event == "end":
                depth -= 1
                continue
            depth += 1
            count += 1
            element.tag = element.tag.rpartition("}")[2]
            if depth > MOST_XML_DEPTH:
                raise _over_limit(where, f"{MOST_XML_DEPTH} levels")
            if count > MOST_ELEMENTS:
                raise _over_limit(where, f"{MOST_ELEMENTS:,} elements")
    except DefusedXmlException as error:
        raise ClimbError(
            f"{where}: declares XML entities, which no product does. Download it from its agency."
        ) from error
    except (ParseError, LookupError, ValueError) as error:  # the last two: an unknown encoding
        raise ClimbError(f"{where}: is not valid XML ({error}). Download it again.") from error
    root: Element = events.root
    return root


def stated_number(text: str | None, key: str, where: str) -> float:
    """The number that a product's metadata must give for `key`."""
    if (value := to_number(text or "")) is None:
        found = "is missing" if text is None else f"is {excerpt(text)}, and no number"
        raise ClimbError(f"{where}: its {key} {found}. Download the product again.")
    return value


def _over_limit(where: str, limit: str, form: str = "XML") -> ClimbError:
    return ClimbError(f"{where}: is over the limit of {limit} for {form}. Download it from its agency.")


def parse_json(data: bytes, where: str) -> Any:
    if len(data) > MOST_JSON_BYTES:
        raise _over_limit(where, f"{MOST_JSON_BYTES // 10**6} MB", "JSON")
    text = data.decode(encoding_of(data), "replace")
    depth = 0
    for token in re.finditer(r'"(?:[^"\\]|\\.)*+"?|[][{}]', text, re.DOTALL):  # a string, or a bracket
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth > MOST_JSON_DEPTH:
            raise _over_limit(where, f"{MOST_JSON_DEPTH} levels", "JSON")
    try:
        return json.loads(text)
    except ValueError as error:
        raise ClimbError(f"{where}: is not valid JSON ({error}). Download it again.") from error


def read_yaml(path: Path) -> Any:
    """Nested dicts, lists and strings. Keys are in lower case; a band called NO or 01 keeps its name."""
    text = read_text(path, MOST_YAML_BYTES)
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MOST_YAML_DEPTH:
                raise ClimbError(
                    f"{path}: is nested deeper than the limit of {MOST_YAML_DEPTH} levels. Flatten it."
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

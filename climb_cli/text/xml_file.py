"""XML from a download: limited in size and depth, and with no entity expanded."""

import io
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from climb_cli.errors import ClimbError
from climb_cli.text.decoding import excerpt, to_number

# The largest real metadata, EnMAP's, has 4 MB and 86,000 elements.
MOST_BYTES = 32_000_000
MOST_ELEMENTS = 1_000_000
MOST_DEPTH = 40


def read_xml(path: Path) -> Element:
    try:
        with path.open("rb") as file:
            return parse_xml(file.read(MOST_BYTES + 1), str(path))
    except OSError as error:
        raise ClimbError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def parse_xml(data: bytes, where: str) -> Element:
    """The root element. Namespaces are dropped, since they change with each version of a product."""
    if len(data) > MOST_BYTES:
        raise _over_limit(where, f"{MOST_BYTES // 10**6} MB")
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
            if depth > MOST_DEPTH:
                raise _over_limit(where, f"{MOST_DEPTH} levels")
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


def _over_limit(where: str, limit: str) -> ClimbError:
    return ClimbError(f"{where}: is over the limit of {limit} for XML. Download it from its agency.")

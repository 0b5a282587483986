"""Stream the XML parts of a zipped workbook, within limits on what is really unpacked."""

import contextlib
import io
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.parsers import expat

from jaxbertrand.sheets import files

_CHUNK = 2**14
_MOST_DEPTH = 64
_MOST_TAGS = 5 * files.MOST_CELLS
_LONGEST_TAG = 2**20


class Element(NamedTuple):
    """An XML element that has ended. It comes after its children.

    Attributes:
        text: what it has after its last child.
        before: what its parent has between it and the element before.
    """

    tag: str
    attributes: dict[str, str]
    text: str
    parent: str
    before: str

    def without_prefixes(self) -> dict[str, str]:
        """Its attributes. Of two with one name, the later one is kept."""
        return {key.rpartition(":")[2]: value for key, value in self.attributes.items()}


@contextlib.contextmanager
def refusing_damage() -> Iterator[None]:
    try:
        yield
    except files.TooLarge:
        raise
    except Exception as error:  # A damaged file can make the parsers raise anything.
        raise ValueError(f"The file is damaged, or is no workbook ({error}).") from None


class Archive:
    """Its parts share one allowance of bytes and of XML tags."""

    def __init__(self, content: bytes) -> None:
        self._bytes = self._tags = 0
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        self.parts = set(self._archive.namelist())

    def chunks(self, part: str) -> Iterator[bytes]:
        # zipfile unpacks the other methods without regard to how much was asked for.
        if self._archive.getinfo(part).compress_type > zipfile.ZIP_DEFLATED:
            raise ValueError("it is packed in a way that no spreadsheet uses")
        with self._archive.open(part) as file:
            while chunk := file.read(_CHUNK):
                self._bytes += len(chunk)
                self._tags += chunk.count(b"<")
                if self._bytes > files.MOST_UNPACKED_BYTES:
                    raise files.TooLarge(
                        f"unpacks to more than {files.MOST_UNPACKED_BYTES >> 20} MiB"
                    )
                if self._tags > _MOST_TAGS:
                    raise files.TooLarge(f"has more than {_MOST_TAGS:,} XML tags")
                yield chunk

    def elements(self, part: str, chunks: list[bytes] | None = None) -> Iterator[Element]:
        tags: list[str] = [""]
        attributes: list[dict[str, str]] = []
        texts: list[str] = []
        before: list[str] = []
        ended: list[Element] = []

        def start(tag: str, given: dict[str, str]) -> None:
            tags.append(tag.rpartition(":")[2])
            attributes.append(given)
            before.append("".join(texts))
            texts.clear()

        def end(_: str) -> None:
            tag = tags.pop()
            ended.append(Element(tag, attributes.pop(), "".join(texts), tags[-1], before.pop()))
            texts.clear()

        def refuse(*_: Any) -> None:
            raise ValueError("it declares XML entities")

        parser = expat.ParserCreate()
        parser.StartElementHandler = start
        parser.EndElementHandler = end
        parser.CharacterDataHandler = texts.append
        parser.StartDoctypeDeclHandler = refuse
        pending = 0
        for chunk in chunks or self.chunks(part):
            parser.Parse(chunk)
            pending = 0 if ended else pending + len(chunk)
            if pending > _LONGEST_TAG or len(tags) > _MOST_DEPTH:
                raise files.TooLarge("has an XML element that is longer or deeper than any cell")
            yield from ended
            ended.clear()
        parser.Parse(b"", True)
        yield from ended

"""XML as a tree whose elements know their line. Entities are neither expanded nor fetched."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from xml.parsers import expat

from symspn.errors import ModelError, SymspnError, shorten

DEEPEST_ELEMENT = 100


@dataclass(slots=True)
class Element:
    """Tags and the names of attributes are in lower case, without a namespace.

    A processing instruction's tag starts with ?.
    """

    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    children: list[Element] = field(default_factory=list)
    chunks: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.chunks).strip()

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, "").strip() or default

    def setting(self, name: str, default: str) -> str:
        """The default stands in only for an attribute that is absent, and not for a blank or a misspelt one."""
        if name in self.attributes:
            return self.need(name)
        for other in self.attributes:
            if other.isalpha() and (
                sorted(other) == sorted(name) or _lacks_a_letter(other, name) or _lacks_a_letter(name, other)
            ):
                raise self.error(f"<{self.tag}> has the unknown attribute '{other}'; did you mean '{name}'?")
        return default

    def need(self, name: str) -> str:
        if not (value := self.get(name)):
            raise self.error(f"<{self.tag}> has no value for '{name}'; add one")
        return value

    def all(self, *tags: str) -> list[Element]:
        return [child for child in self.children if child.tag in tags]

    def within(self, *path: str) -> list[Element]:
        found = [self]
        for tag in path:
            found = [child for element in found for child in element.all(tag)]
        return found

    def allow_only(self, tags: Collection[str]) -> None:
        for child in self.children:
            if child.tag not in tags and not child.tag.startswith("?"):
                raise child.error(f"<{shorten(child.tag)}> in <{self.tag}> is not supported; remove it")

    def error(self, cause: str) -> ModelError:
        error = ModelError(cause)
        error.source = f"{self.file}, line {self.line}"
        return error

    @contextmanager
    def blamed(self, *where: str) -> Iterator[None]:
        try:
            yield
        except SymspnError as error:
            error.source, error.where = error.source or self.error("").source, error.where or where
            raise


def _lacks_a_letter(short: str, whole: str) -> bool:
    return len(short) == len(whole) - 1 and any(short == whole[:k] + whole[k + 1 :] for k in range(len(whole)))


def parse_xml(text: str, file: str) -> Element:
    parser, stack = expat.ParserCreate("utf-8"), [Element("", {}, file, 1)]
    parser.buffer_text = True

    def start(tag: str, attributes: dict[str, str]) -> None:
        lowered = {name.lower(): value for name, value in attributes.items()}
        element = Element(tag.rpartition(":")[2].lower(), lowered, file, parser.CurrentLineNumber)
        if len(stack) > DEEPEST_ELEMENT:
            raise element.error(f"elements are nested more than {DEEPEST_ELEMENT} deep, the limit for a model file")
        stack[-1].children.append(element)
        stack.append(element)

    def doctype(*_: object) -> None:
        place = Element("", {}, file, parser.CurrentLineNumber)
        raise place.error("its DOCTYPE declares entities or other markup, which is never expanded; remove it")

    def instruction(target: str, data: str) -> None:
        stack[-1].children.append(Element(f"?{target}", {}, file, parser.CurrentLineNumber, chunks=[data]))

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: stack.pop()
    parser.CharacterDataHandler = lambda data: stack[-1].chunks.append(data)
    parser.StartDoctypeDeclHandler, parser.ProcessingInstructionHandler = doctype, instruction
    # A blank line may precede the declaration. Without a plain DOCTYPE, an entity from its DTD is an error.
    for prologue in (r"(?i)\A\s*<\?xml\s[^>]*>", r"<!DOCTYPE[^>\[<]*>"):
        text = re.sub(prologue, lambda match: "\n" * match[0].count("\n"), text, count=1)
    try:
        parser.Parse(text.encode("utf-8", "replace"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        remedy = "the file may be cut short" if "no element" in cause or "unclosed" in cause else _REMEDY
        raise Element("", {}, file, error.lineno).error(f"this is not valid XML: {cause}; {remedy}") from None
    return next(child for child in stack[0].children if not child.tag.startswith("?"))


_REMEDY = "check the tags and the quotes, and write &lt; for < and &amp; for &"

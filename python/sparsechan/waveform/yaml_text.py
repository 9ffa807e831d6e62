"""Reading YAML safely, however it was saved."""

import codecs
import reprlib
from pathlib import Path
from typing import Any

import yaml

MAX_BYTES = 4 << 20
MAX_DEPTH = 16
MAX_NODES = 500_000

# What web pages and word processors put in place of spaces, quotes and minus signs.
_PASTED = str.maketrans("\u00a0\u202f\u201c\u201d\u2212", '  ""-', "\u200b\ufeff")


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise ValueError(f"line {key.start_mark.line + 1}: the key {key.value!r} is given twice")
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        """YAML 1.1 would read 016 as octal and 1:20 as base 60."""
        try:
            return int(node.value, 16 if "0x" in node.value else 10)
        except ValueError:
            return str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None


def _check_size(text: str) -> None:
    """Measure the document with its aliases expanded, before anything is built from it."""
    nodes, sizes = 0, dict[str | None, int]()
    open_collections: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in open_collections):
                raise ValueError(f"the alias *{event.anchor} contains itself")
            nodes += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            sizes[anchor] = nodes - before
        elif isinstance(event, yaml.NodeEvent):
            if isinstance(event, yaml.CollectionStartEvent):
                open_collections.append((event.anchor, nodes))
            nodes += 1
        if len(open_collections) > MAX_DEPTH:
            raise ValueError(f"it nests deeper than the limit of {MAX_DEPTH} levels")
        if nodes > MAX_NODES:
            raise ValueError(f"it holds more than the limit of {MAX_NODES} values")


def _explain(error: yaml.MarkedYAMLError, text: str) -> str:
    problem = ", ".join(part for part in (error.context, error.problem) if part)
    if error.problem_mark is None:
        return f"not valid YAML: {problem}"
    number = error.problem_mark.line + 1
    line = "".join(text.splitlines()[number - 1 : number])
    if line.lstrip(" ").startswith("\t"):
        return f"line {number} is indented with a tab; YAML takes only spaces"
    return f"line {number} ({reprlib.repr(line.strip())}) is not valid YAML: {problem}"


def read_yaml(path: Path) -> Any:
    """Return the file's plain data. Any fault is a ValueError of one line."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES >> 20} MiB")
    text = _decode(raw).translate(_PASTED)
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        raise ValueError(_explain(error, text)) from None
    except (yaml.YAMLError, LookupError, AttributeError, TypeError) as error:  # The last three: a tag that misfits.
        raise ValueError(f"not valid YAML: {str(error).splitlines()[0]}") from None

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.waveform.yaml_text import MAX_BYTES, read_yaml

TEXT = "name: été\nlist:\n  - -1\n  - 016\n"
DATA = {"name": "été", "list": [-1, 16]}
LAUGHS = "a0: &a0 [1, 1, 1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


def read(folder, content):
    (folder / "w.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_yaml(folder / "w.yaml")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_encoding_and_line_ending_reads_the_same(tmp_path, encoding, newline):
    assert read(tmp_path, TEXT.replace("\n", newline).encode(encoding)) == DATA


def test_text_pasted_from_a_web_page_reads_the_same(tmp_path):
    assert (
        read(tmp_path, TEXT.replace(" ", "\u00a0").replace("-1", "\u22121").replace("été", "\u201cété\u201d")) == DATA
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.encode("cp1252"), "line 1 is not UTF-8"),
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' is given twice"),
        ("a:\n\t- 1", "line 2 is indented with a tab"),
        ("a: 1\n```", r"line 2 \('```'\)"),
        ("a: 1\n---\nb: 2", "single document"),
        ("a: !!python/object/apply:os.getcwd []", "python/object"),
        ("a: !!int [1]", "not valid YAML"),
        ("a: !!bool maybe", "not valid YAML"),
        ("&a [*a]", "contains itself"),
        ("[" * 200, "16 levels"),
        (LAUGHS, "500000 values"),
        ("#" * (MAX_BYTES + 1), "4 MiB"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_what_cannot_be_read_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


WORDS = [
    "a",
    ": ",
    "- ",
    "\n",
    " ",
    "[",
    "]",
    "{",
    "}",
    ",",
    "&a ",
    "*a",
    "<<",
    "? ",
    "1",
    "0x",
    "2024-13-01",
    "\0",
    "=",
]
WORDS += [f"!!{tag} " for tag in ("int", "float", "bool", "map", "set", "omap", "binary", "timestamp")]


@given(st.binary(max_size=30) | st.lists(st.sampled_from(WORDS), max_size=12).map("".join))
def test_anything_is_read_or_refused_in_one_line(tmp_path_factory, content):
    try:
        read(tmp_path_factory.getbasetemp(), content)
    except ValueError as error:
        assert "\n" not in str(error)

import bz2
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from support.files import counts, table

from libs_bluesky.errors import InputError
from libs_bluesky.formats.text import dialect as text
from libs_bluesky.formats.text.dialect import read_text
from libs_bluesky.formats.text.tables import read_cells, read_table

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
ENDINGS = ["\n", "\r\n", "\r", "\r\r\n"]
NAN = np.nan


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ENDINGS)
def test_text_is_the_same_however_it_was_saved(saved, encoding, ending):
    clean = "pitch = 13 µm\n\nat -20 °C\n"
    assert read_text(saved(clean.replace("\n", ending).encode(encoding))) == clean


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_edges_of_blocks_split_no_character_or_line_ending(saved, monkeypatch, ending, encoding):
    clean = "".join("µ" * length + "\n" for length in range(1, 12))
    for size in range(4, 12):
        monkeypatch.setattr(text, "_BLOCK", size)
        assert read_text(saved(clean.replace("\n", ending).encode(encoding))) == clean


def test_binary_and_missing_files_are_refused_by_name(saved, tmp_path):
    with pytest.raises(InputError, match=r"table\.txt: it holds binary data"):
        read_text(saved(bytes(range(256))))
    with pytest.raises(InputError, match=r"absent: there is no such file"):
        read_text(tmp_path / "absent")


@settings(max_examples=250)
@given(
    values=arrays(
        float,
        st.tuples(st.integers(1, 9), st.integers(2, 7)),
        elements=st.integers(-70_000, 70_000).map(float)
        | st.floats(-1e12, 1e12).map(lambda x: float(f"{x:.10g}")),
    ),
    dialect=st.sampled_from(
        [
            (",", "."),
            (", ", "."),
            *((mark, decimal) for mark in ("\t", ";", " ", "   ", "|") for decimal in ".,"),
        ]
    ),
    title=st.sampled_from(["", "Cu plume, 13 µm pixels\n", "# shot 12; 05.01.2026\n\nsecond title\n"]),
    footer=st.sampled_from(["", "\n\n", "\nExported 2026-01-05, 10:00\n"]),
    trailing=st.booleans(),
    spaced=st.booleans(),
    ending=st.sampled_from(ENDINGS),
    encoding=st.sampled_from(ENCODINGS),
    pack=st.sampled_from([bytes, gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)]),
)
def test_tables_round_trip(saved, values, dialect, title, footer, trailing, spaced, ending, encoding, pack):
    # A quarter shows which mark is the decimal one.
    values[0, 0] = 0.25
    body = table(values, *dialect, end=dialect[0] * trailing + "\n" * (1 + spaced))
    path = saved(pack((title + body + footer).replace("\n", ending).encode(encoding)))
    assert_array_equal(read_table(path).values, values)


def test_a_table_longer_than_a_block_keeps_its_order_and_late_decimal_commas(saved, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 64)
    values = counts(40, 5).astype(float)
    values[30:] += 0.25
    values[17, 2] = NAN
    assert_array_equal(read_table(saved("title\n" + table(values, ";", ",") + "footer\n")).values, values)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"1.5","2"\n"3","4"\n', [[1.5, 2], [3, 4]]),
        ('"1,5","2,25"\n"3,5","4"\n', [[1.5, 2.25], [3.5, 4]]),
        ('"1,234.5",2\n3,"4,000"\n', [[1234.5, 2], [3, 4000]]),
        ("1.234,5;2\n3;4.000\n", [[1234.5, 2], [3, 4000]]),
        ("1\u202f234,5;2\n3;−4\n", [[1234.5, 2], [3, -4]]),
        ("500,123;12\n500,223;14\n", [[500.123, 12], [500.223, 14]]),
        ("1,5E+03;2\n3;4\n", [[1500, 2], [3, 4]]),
        ("1,,3\n4,5,\n7,#N/A,9\n", [[1, NAN, 3], [4, 5, NAN], [7, NAN, 9]]),
        (",,,\n,1,2,3\n,4,5,6\n,,,\n", [[1, 2, 3], [4, 5, 6]]),
        ("１．５;2\n3;4\n", [[1.5, 2], [3, 4]]),
        ("Run 3,2026\n1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1.5 2\n3 4\n2 points\n", [[1.5, 2], [3, 4]]),
        ("1,5e+03\n2,25e+03\n", [[1500], [2250]]),
        ("1,5\n3\n2,25\n", [[1.5], [3], [2.25]]),
        ("sep=;\n1;2\n3;4\n", [[1, 2], [3, 4]]),
        ("1 2 3\n# a remark\n4 5 6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1,2,3\n4,5,6\nTotal,7,9\n", [[1, 2, 3], [4, 5, 6]]),
        ("2026\n1 2 3\n4 5 6", [[1, 2, 3], [4, 5, 6]]),
        ("1,05\n2,5\n1,75\n", [[1.05], [2.5], [1.75]]),
        ("1,50\n2,7\n3,12\n4,9\n", [[1, 50], [2, 7], [3, 12], [4, 9]]),
    ],
)
def test_spellings(saved, content, expected):
    assert_array_equal(read_table(saved(content)).values, expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("only words\n", "no table of numbers"),
        ("1,234\t12\n5,678\t14\n", r"line 1 has '1,234'.*`decimal="),
        ("1.234;12\n567;14\n", r"line 1 has '1.234'.*`decimal="),
        ("12,5\n7,25\n9,5\n", "two whole numbers or one with a decimal comma"),
        (table([(500 + n / 4 + 0.11, 30, 40) for n in range(12)], ",", ","), "commas both between"),
        ("1,2,3\n4,5\n7,8,9\n", "line 2 has 2 number.s., but the line before has 3"),
        ("1,2,3\n4,5,6\n7,8,", "line 3 .* cut off"),
        ("1,2,3\n4,5,6\n7,oops,9\n", "line 3 has 'oops'"),
        ("1,oops,3\n4,5,6\n7,8,9\n", "line 1 has 'oops'"),
        ("1,2,3\n4,5,6\n7O,8,9\n", "line 3 has '7O'"),
        ("about 1,2,3\n4,5,6\n7,8,9\n", "line 1 has 'about 1'"),
        ("1,2,30,\n4,5,60,\n7,8,9", "cut off: line 3"),
        ("1,5e+03,2,5e+03\n1,5e+03,2,5e+03\n", "commas both between"),
        ("1,2,3\nsecond run\n7,8,9\n", "'second run' before line 3 interrupts"),
        ("1,5;2\n3,5;4\n5.25;6\n", "line 3 has '5.25'"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_refused_with_its_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_table(saved(content))


@pytest.mark.parametrize(("decimal", "first"), [(",", 1.234), (".", 1234)])
def test_the_user_settles_a_doubtful_mark(saved, decimal, first):
    assert read_table(saved("1,234\t12\n5,678\t14\n"), decimal=decimal).values[0, 0] == first


def test_labels_take_in_a_line_of_units(saved):
    found = read_table(saved("Lamp\nWavelength\tResponse\nnm\ta.u.\n400.5\t1\n401.5\t2\n"))
    assert found.labels == ("Wavelength (nm)", "Response (a.u.)")


@pytest.mark.parametrize(
    "content",
    [
        'species,nm,A\nCu I,510.55,2e6\n# doubtful\n\n"Fe I",="404.58",\n',
        "species;nm;A\r\nCu I;510,55;2e6\r\n#\r\n;;\r\nFe I;404,58;\r\n",
    ],
)
def test_mixed_cells_keep_their_line_numbers(saved, content):
    cells = read_cells(saved(content))
    assert [(line, row[0]) for line, row in cells.rows] == [(1, "species"), (2, "Cu I"), (5, "Fe I")]
    numbers = [[cells.dialect.number(cell) for cell in row[1:]] for _, row in cells.rows[1:]]
    assert_array_equal(numbers, [[510.55, 2e6], [404.58, NAN]])

"""A table gives the same columns however it is cut into blocks, and whichever parser takes them."""

import csv
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gcg_gpu._cli.files import columns, decoding, parsers
from gcg_gpu._cli.files.common import InputError, Reading
from gcg_gpu._cli.files.formats import read

WORDS = ["Lyon", "Zürich", "温度", "a, b", "c;d", 'the "one"', "two\nlines", "NAB", "x.y", "banana", '5" disk', "#7"]
GAPS = ["", "NA", "NaN", "?", ".", "null"]


@pytest.fixture(params=["Arrow", "NumPy"])
def parser(request, monkeypatch):
    """Blocks of a few rows. Returns how many rows have been looked at cell by cell."""
    monkeypatch.setattr(decoding, "LEAST_PIECE_BYTES", 150)
    monkeypatch.setattr(decoding, "MOST_PIECE_BYTES", 150)
    monkeypatch.setattr(columns, "FIRST_CELLS", 12)
    monkeypatch.setattr(parsers, "ARROW_CHARACTERS", 0)
    monkeypatch.setattr(parsers, "ARROW_ROWS", 0 if request.param == "Arrow" else np.inf)
    if request.param == "Arrow":
        monkeypatch.setattr(columns, "by_numpy", lambda *_: None)
    slow, by_cell = [], columns.Gatherer._cell_by_cell
    monkeypatch.setattr(
        columns.Gatherer, "_cell_by_cell", lambda self, block: slow.extend(block.numbers) or by_cell(self, block)
    )
    return slow


def table_from(folder, content, **flags):
    (file := folder / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(str(file), Reading(len, **flags))


def words_of(table, name):
    labels = table.labels(name)
    return labels.lookup(np.array(labels.levels, dtype=object), None).tolist()


@settings(max_examples=60, suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 10**6),
    style=st.sampled_from([",.", ";,", "\t.", "\t,", ",,", "|."]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    gap_share=st.sampled_from([0, 0.02, 0.3]),
)
def test_what_was_written_is_read(parser, tmp_path, seed, style, quoting, end, encoding, gap_share):
    rng, (delimiter, mark) = np.random.default_rng(seed), style
    numbers = np.c_[rng.integers(-99, 99, 60), rng.standard_normal((60, 2)) * 10.0 ** rng.integers(-9, 9, (60, 2))]
    numbers[rng.random(numbers.shape) < gap_share] = np.nan
    words = [None if rng.random() < gap_share else str(word) for word in rng.choice(WORDS, 60)]

    def cell(value):
        is_gap = value is None or value != value
        return rng.choice(GAPS) if is_gap else value if isinstance(value, str) else repr(value).replace(".", mark)

    numbers[:, 0] = np.arange(60) * 7 % 11  # so that no row is all gaps
    rows = [map(cell, [int(a), b, word, c]) for (a, b, c), word in zip(numbers.tolist(), words, strict=True)]
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator=end)
    writer.writerows([["a", "b", "word", "c"], *rows])
    table = table_from(tmp_path, text.getvalue().encode(encoding))
    assert_array_equal(table.matrix(["a", "b", "c"]), numbers)
    assert words_of(table, "word") == words
    assert_array_equal(table.rows, 2 + np.cumsum([0, *(1 + ("\n" in (word or "")) for word in words[:-1])]))


@pytest.mark.parametrize("line", ["{},1.5,NA,Lyon", "{};1,5;;Lyon", '"{}","1,5","NA","a, b"', '{},1.5,,"two\nlines"'])
def test_the_library_takes_all_but_the_first_rows(parser, tmp_path, line):
    header = "a;b;c;d\n" if ";" in line else "a,b,c,d\n"
    table = table_from(tmp_path, header + "".join(line.format(k) + "\n" for k in range(200)))
    assert_array_equal(table.matrix(["a", "b", "c"]), [[k, 1.5, np.nan] for k in range(200)])
    assert len(parser) == 3


LATE = {
    "a fraction": ("2.5", 2.5),
    "a decimal comma": ('"2,5"', 2.5),
    "a new gap": ("n/a", np.nan),
    "thousands": ('"1,234,567"', 1234567),
    "a padded number": ("\u00a07 ", 7),
    "a word": ("oops", "row 152, column 'b': 'oops' is not a number"),
    "infinity": ("inf", "row 152, column 'b': 'inf' is not finite"),
    "an overflow": ("1e999", "row 152, column 'b': '1e999' is not finite"),
    "an underscore": ("1_0", "'1_0' is not a number"),
    "hexadecimal": ("0x10", "'0x10' is not a number"),
    "a fraction or thousands": ('"1,234"', "'1,234' may have decimals or thousands"),
    "a surplus cell": ("1,2", "row 152 has 4 cells"),
    "an open quote": ('"1', "row 152 cannot be split"),
}


@pytest.mark.parametrize("form", LATE)
def test_a_late_cell_counts_as_an_early_one_would(parser, tmp_path, form):
    cell, expected = LATE[form]
    content = "a,b,c\n" + "".join(f"{k},{cell if k == 150 else k % 7},1\n" for k in range(200))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            table_from(tmp_path, content).numbers("b")
    else:
        found = table_from(tmp_path, content).numbers("b")
        assert_array_equal(found, [expected if k == 150 else k % 7 for k in range(200)])


@pytest.mark.parametrize("gap", ["§", "—"])
@pytest.mark.parametrize("words", [["Zürich", "Ã©", "ÿ"], ["Zürich", "Ã©", "温度"]])
def test_text_within_and_past_latin_1_keeps_its_letters(parser, tmp_path, words, gap):
    rows = [(gap if k % 40 == 1 else k, words[k // 9 % 3]) for k in range(200)]
    table = table_from(tmp_path, "a,b\r\n" + "".join(f"{a},{b}\r\n" for a, b in rows), missing=(gap,))
    assert_array_equal(table.numbers("a"), [np.nan if a == gap else a for a, _ in rows])
    assert words_of(table, "b") == [b for _, b in rows]
    assert table.labels("b").levels == words


def test_a_column_that_starts_empty_or_with_digits_keeps_its_text(parser, tmp_path):
    words = [None] * 30 + ["007"] * 10 + ["A7"] * 160
    table = table_from(tmp_path, "a,b\n" + "".join(f"{k},{word or ''}\n" for k, word in enumerate(words)))
    assert table.numbers("b") is None and words_of(table, "b") == words


def test_rows_that_are_not_data_go_from_any_block(parser, tmp_path):
    lines = [f"{k},{2 * k}" for k in range(100)]
    lines[40:40], lines[70:70] = ["a,b", "# a remark", ""], [","]
    table = table_from(tmp_path, "\n".join(["a,b", *lines, "Total,9900", "Source: a survey"]))
    assert table.matrix(["a", "b"]).tolist() == [[k, 2 * k] for k in range(100)]
    assert table.voids.tolist() == [42, 72, 106]


def test_windows_text_may_show_itself_late(parser, tmp_path):
    content = "a,b\n" + "1,x\n" * 2000 + "2,é\n"
    assert words_of(table_from(tmp_path, content.encode("cp1252")), "b")[-1] == "é"
    with pytest.raises(InputError, match="row 2003 is not"):
        table_from(tmp_path, content.encode() + b"3,x\n".replace(b"x", b"\xe9") + "4,éé\n".encode() * 9)


@pytest.mark.parametrize("has_arrow", [True, False])
def test_a_large_table_names_the_faster_parser_if_it_is_absent(cli, monkeypatch, has_arrow):
    monkeypatch.setattr(columns, "MANY_CELLS", 1000)
    if not has_arrow:
        monkeypatch.setattr(columns, "arrow", lambda: None)
    np.savetxt("t", np.random.default_rng(0).random((600, 2)))
    assert ("pip install '.[parquet]'" in cli("lasso", "t", "--tau", 1).err) != has_arrow


@pytest.mark.parametrize("blank", ['"\n"', '"\n"," \n"'])
@pytest.mark.parametrize("place", [30, 60])
def test_a_row_of_quoted_line_breaks_is_blank(parser, tmp_path, blank, place):
    lines = [f"{k},{2 * k}" for k in range(60)]
    table = table_from(tmp_path, "\n".join(["a,b", *lines[:place], blank, *lines[place:]]))
    assert table.matrix(["a", "b"]).tolist() == [[k, 2 * k] for k in range(60)]
    assert table.voids.tolist() == [place + 2]


def test_letters_that_spell_a_byte_order_mark_stay_in_every_row(parser, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "by_numpy", parsers.by_numpy)
    table = table_from(tmp_path, "a,b\n" + "".join(f"ï»¿x,{k}\n" for k in range(100)))
    assert words_of(table, "a") == ["ï»¿x"] * 100

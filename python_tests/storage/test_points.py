import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drdm_fast as drdm
from drdm_fast.storage.points import read_table


def read_points(path, dim):
    return read_table(path, dim).points


POINTS = [[0.5, -1.25, 3.0], [1e-3, 2.0, -0.75]]
CLEAN = "0.5,-1.25,3\n0.001,2,-0.75\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, dim=3):
    path = tmp_path / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_points(path, dim).tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "x1,x2,x3\n" + CLEAN,
        "Points for 2026, run 3\n\nx1,x2,x3\n" + CLEAN + ",,\n\n",
        CLEAN.encode("utf-8-sig"),
        ("é\tb\tc\r\n" + CLEAN.replace(",", "\t").replace("\n", "\r\n")).encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("größe;b;c\n" + EUROPEAN).encode("cp1252"),
        "sep=;\n" + EUROPEAN,
        '"0,5","-1,25","3"\n"0,001","2","-0,75"\n',
        "# by numpy\n" + CLEAN.replace(",", "  "),
        CLEAN.replace("\n", ",\r").replace("-", "−"),
    ],
)
def test_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == POINTS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b,c\n1,2,3\n1,2\n", "line 3: 2 columns"),
        ("1,2,3\n\n1,x,3\n", "line 3, column 2: 'x'"),
        ("1,2O,3\n1,2,3\n", "line 1, column 2"),
        ("1,,3\n", "line 1, column 2: the cell is empty"),
        ("1,nan,3\n", "line 1, column 2"),
        ("1,2,3\ntotal\n", "line 2"),
        ("0,1,2\n" + CLEAN, "line 1: .* column numbers"),
        ("1,234\t2.5\t3\n", "line 1: the comma"),
        ("1,2,3\n#DIV/0!,2,3\n", "line 2, column 1: '#DIV/0!'"),
        ("#N/A,2,3\n1,2,3\n", "line 1, column 1"),
        ("x1,x10,x2\n1,2,3\n", "line 1: column x10 stands before x2"),
        ("a,b,c\n", "no points"),
        ("", "no points"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_the_line_and_cause_are_named(tmp_path, content, cause):
    with pytest.raises(drdm.InputError, match=cause):
        read(tmp_path, content)


def test_one_column(tmp_path):
    assert (
        read(tmp_path, "x\n0,5\n1,25\n", 1) == read(tmp_path, "0.5\n1.25\n", 1) == [[0.5], [1.25]]
    )
    with pytest.raises(drdm.InputError, match="2 columns"):
        read(tmp_path, "0,5\n1,25\n", 1)


def test_rows_of_100000_columns(tmp_path):
    row = np.linspace(-1, 1, 10**5).tolist()
    assert read(tmp_path, (",".join(f'"{x!r}"' for x in row) + "\n") * 2, 10**5) == [row, row]


def test_npy(tmp_path):
    path = tmp_path / "points.npy"
    np.save(path, np.asfortranarray(POINTS).astype(">f8"))
    assert read_points(path, 3).tolist() == POINTS
    with pytest.raises(drdm.InputError, match=r"shape \(2, 3\)"):
        read_points(path, 2)
    np.save(path, np.array([{}]))
    with pytest.raises(drdm.InputError, match="of numbers"):
        read_points(path, 1)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3), min_size=1, max_size=4),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", " ."]),
    header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_reads_back(tmp_path_factory, rows, marks, header, encoding):
    lines = [["a", "b", "c"]] * header + [
        [repr(x).replace(".", marks[1]) for x in row] for row in rows
    ]
    text = "\r\n".join(marks[0].join(line) for line in lines)
    assert read(tmp_path_factory.getbasetemp(), text.encode(encoding)) == rows


@pytest.mark.parametrize(
    ("content", "times", "carried"),
    [
        (",0,1,2\n0,0.5,-1.25,3\n1,0.001,2,-0.75\n", None, {"index": ["0", "1"]}),
        (",a,b,c\n7,0.5,-1.25,3\n9,0.001,2,-0.75\n", None, {"index": ["7", "9"]}),
        ("x3,x1,x2\n3,0.5,-1.25\n-0.75,0.001,2\n", None, {}),
        (
            'id,x2,t,x1,x3,note\n4,-1.25,0,0.5,3,"a, b"\n5,2,0.5,0.001,-0.75,\n',
            [0, 0.5],
            {"id": ["4", "5"], "note": ["a, b", ""]},
        ),
        (
            "name;a;b;c\nfirst;0,5;-1,25;3\nsecond;0,001;2;-0,75\n",
            None,
            {"name": ["first", "second"]},
        ),
    ],
)
def test_other_columns(tmp_path, content, times, carried):
    (tmp_path / "p.csv").write_text(content)
    table = read_table(tmp_path / "p.csv", 3)
    assert table.points.tolist() == POINTS and dict(table.carried) == carried
    assert (None if table.times is None else table.times.tolist()) == times

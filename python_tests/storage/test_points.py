import csv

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
        b"\xfe\xff" + CLEAN.encode("utf-16-be"),
        "x1,x2,x3\nm,m/s²,USD\n" + CLEAN,
        "a;b;c\n[mm];-;(per year)\n" + EUROPEAN,
        "x1,x2,x3\n" + CLEAN + "Total,0.75,2.25\n",
        "id,a,b,c\nA,0.5,-1.25,3\nB,0.001,2,-0.75\nSum,0.501,0.75,2.25\n",
        CLEAN + "total\n",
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
        ("1,2,3\n4,5,6\nTotal,7,8\n", "line 3, column 1"),
        (CLEAN.encode("utf-16-be"), "UTF-16 .* no byte-order mark"),
        ("0,1,2\n" + CLEAN, "line 1: .* column numbers"),
        ("1,23\t2.5\t3\n", "line 1: the comma"),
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


@pytest.mark.parametrize(
    "content",
    [
        '"1,250.5","950"\n"2,000,000","1,000"\n',
        "1.250,5;950\n2.000.000;1.000\n",
        "1 250,5\t950\n2\u202f000\u202f000\t1\xa0000\n",
        "1'250.5;950\n2'000'000;1'000\n",
        "1,250.5\t950\n20,00,000\t1,000\n",
    ],
)
def test_thousands_are_read_where_the_decimal_mark_is_plain(tmp_path, content):
    assert read(tmp_path, content, 2) == [[1250.5, 950], [2e6, 1000]]


def test_a_point_may_be_called_total(tmp_path):
    assert read(tmp_path, "id,x\nShell,30\nBP,5\nTotal,60\n", 1) == [[30], [5], [60]]


def test_labels_keep_their_letters(tmp_path):
    for encoding in "utf-8", "cp1252", "utf-16":
        (tmp_path / "p.csv").write_bytes("id,x1 (°C)\nZoë,1\n".encode(encoding))
        assert read_table(tmp_path / "p.csv", 1).carried == (("id", ["Zoë"]),)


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


@pytest.mark.parametrize(
    "content",
    [
        "# x2,x1\n2,1\n4,3\n",
        "# x2,x1\n2.0e+00 1.0e+00\n4.0e+00 3.0e+00\n",
        "#x2 x1\n# made on Monday\n2 1\n4 3\n",
        "% x2\tx1\n2\t1\n4\t3\n",
        '"x2" "x1"\n2 1\n4 3\n',
        '"x2" "x1"\n"1" 2 1\n"2" 4 3\n',
        '"","V2","V1"\n"1",2,1\n"2",4,3\n',
        '"b","a"\n"1",1,2\n"2",3,4\n',
        "Points, by desk\nX_2 (m);x 1 [m]\n2;1\n4;3\n",
        ",1,0\n0,2,1\n1,4,3\n",
        "spot,vol,x1,x2\n9,9,1,2\n9,9,3,4\n",
        "S2,price,S1\n2,9,1\n4,9,3\n",
        "id,spot,vol\n7,1,2\n8,3,4\n",
        "spot,T\n1,2\n3,4\n",
        "id,x1,x2\n#1,1,2\n#2,3,4\n",
        "#a,1,2\n#b,3,4\n",
        "x1,x2\n1,2\n# 5,6\n#a remark\n\n3,4\n",
        'x1,x2,note\n1,2,"one\n5,6,two"\n3,4,"a; 1; 2"\n',
        'x1,x2,note\n1,2,5" wide\n3,4,a; 1; 2\n',
        "1,0 2,0\n3,0 4,0\n",
    ],
)
def test_names_are_honoured_and_each_row_is_kept(tmp_path, content):
    assert read(tmp_path, content, 2) == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t,x1\n0,1\n", "line 1: 1 columns .* t is the time"),
        ("Time (years);spot\n0;1\n", "is the time"),
        ("x1,x3\n1,2\n", "x3 would be taken as coordinate 2"),
        ("s2,s3\n1,2\n", "s2 would be taken as coordinate 1"),
        ("vol,x1\n1,2\n", "x1 would be taken as coordinate 2"),
        ("y,x\n1,2\n", "y stands before x"),
        ("x1,x1\n1,2\n", "two columns are named x1"),
        ("x1,x2,x3\n1,2,3\n", "3 columns could be"),
        ("# x1 x2 x3\n1 2\n", "line 2: 2 columns, but the header has 3"),
        ("x2,x1\n1,2,3\n", "line 2: 3 columns, but the header has 2"),
        ("spot,vol,w1,w2\n1,2,3,4\n", r"4 columns could be coordinates \(spot, vol"),
        ("spot,vol,weight\n1,20%,3\n", "3 columns could be"),
        (",spot\n0,1\n", "1 columns could be"),
        ("NA,NA\n1,2\n", "line 1, column 1: 'NA'"),
        ("a,b\nnull,null\n1,2\n", "line 2, column 1"),
        ("x1,x2\nlow,high\n1,2\n", "line 2, column 1: 'low'"),
        ("a,b\n,\n1,2\n", "line 2: the row is empty"),
        ("1,2\n,\n3,4\n", "line 2: the row is empty"),
        (",\n3,4\n", "line 1: the row is empty"),
        ("0,1\n1.0,2.0\n", "line 1: .* column numbers"),
        ("0,1\n90,100\n", "line 1: .* column numbers"),
        ("a,b\nabout 1.5,about 2.5\n3,4\n", "line 2, column 1"),
        ("1,2\n#3,4\n", "line 2, column 1"),
        ("id,x1,x2\na,1,2\n# 2,3,4\n", "line 3: this could be a comment"),
        ('x1,x2,note\n1,2,"open\n3,4,b\n', "line 2: a quote is not closed"),
        ("a;b\n1.250;2\n950;3\n", "line 2: the point in '1.250'"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, cause):
    with pytest.raises(drdm.InputError, match=cause):
        read(tmp_path, content, 2)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"","x"\n"1",90\n"2",95\n', [90, 95]),
        ('"x"\n"1",90\n"2",95\n', [90, 95]),
        (",0\n0,90\n1,95\n", [90, 95]),
        ("Spots for Monday\nname,spot\nA,90\nB,95\n", [90, 95]),
        ("t,x\n0,90\n1,95\n", [90, 95]),
        ("x\n\n90\n\n95\n\n", [90, 95]),
        ("0\n1\n2\n", [0, 1, 2]),
        ("0\n0.5\n2\n", [0, 0.5, 2]),
        ('x\n950\n"1,250"\n975\n', "line 3: the comma"),
        ("x\n950\n1,250\n", "line 3: the comma"),
        ("950\n1,250\n", "line 2: 2 columns"),
        ("x\n1,90\n2,95\n3,99\n", "line 2: the comma .* row's number"),
        ("0\n90.0\n95.0\n", "line 1: .* column numbers"),
        ("0\n90\n95\n", "line 1: .* column numbers"),
        ("x\n90\n\n95\n", "line 3: the row is empty"),
        ('x\n90\n""\n', "line 3: the row is empty"),
        ("x\nNA\n90\n", "line 2, column 1"),
    ],
)
def test_one_coordinate(tmp_path, content, expected):
    if isinstance(expected, str):
        with pytest.raises(drdm.InputError, match=expected):
            read(tmp_path, content, 1)
    else:
        assert read(tmp_path, content, 1) == [[x] for x in expected]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    data=st.data(),
    dim=st.integers(1, 4),
    count=st.integers(1, 5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " ."]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    timed=st.booleans(),
)
def test_named_columns_read_back_in_any_order(
    tmp_path_factory, data, dim, count, marks, quoting, timed
):
    def column(cells):
        return data.draw(st.lists(cells, min_size=count, max_size=count))

    numbers = {f"x{k + 1}": column(st.floats(-1e9, 1e9)) for k in range(dim)}
    numbers |= {"t": column(st.floats(0, 1))} if timed else {}
    notes = column(st.text('ab1 ,;"\n|', max_size=8).map(lambda text: f"n{text}e"))
    columns = {
        name: [f"{x:.17e}".replace(".", marks[1]) for x in xs] for name, xs in numbers.items()
    } | {"note": notes}
    order, path = data.draw(st.permutations(list(columns))), tmp_path_factory.getbasetemp() / "p"
    with path.open("w", newline="") as file:
        writer = csv.writer(file, delimiter=marks[0], quoting=quoting)
        writer.writerows([order, *zip(*(columns[name] for name in order), strict=True)])
    table = read_table(path, dim)
    assert table.points.T.tolist() == [numbers[f"x{k + 1}"] for k in range(dim)]
    assert (table.times.tolist() if timed else table.times) == numbers.get("t")
    assert [len(cells) for _, cells in table.carried] == [count]

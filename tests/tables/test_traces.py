"""A column against another, in the forms in which programs write them."""

import pytest

import bayesquad as bq
from bayesquad.tables.traces import read_trace

RULE = "-" * 80
PAGE = f"Index   time            v(in)           v(out)          \n{RULE}\n"
LISTING = (
    f"Circuit: rc\nNo. of Data Rows : 3\n{RULE}\nIndex   time            i(v1)\n{RULE}\n"
    f"0\t0.0e+00\t7.0e+00\t\n1\t2.0e+00\t7.0e+00\t\n\f\n{RULE}\n{PAGE}"
    f"0\t0.000000e+00\t9.0e+00\t1.0e+00\t\n1\t5.000000e-01\t9.0e+00\t2.5e+00\t\n\f\n{PAGE}"
    "2\t2.000000e+00\t9.0e+00\t-3.0e+00\t\n\nTotal analysis time (seconds) = 0.001\n"
)
NAMES = "v(out)", "time"


@pytest.fixture
def read(tmp_path):
    def read(text, columns=NAMES, printed=False):
        (tmp_path / "out.txt").write_text(text)
        return read_trace(tmp_path / "out.txt", *columns, printed)

    return read


@pytest.mark.parametrize(
    ("text", "columns", "printed"),
    [
        ("time,v(out)\n0,1\n0.5,2.5\n2,-3\n", NAMES, False),
        ("A title\n\nTime;V(out)\n[s];[V]\n2;-3\n0,5;2,5\n0;1\n", NAMES, False),
        (" time v(in) time v(out) \n 0 9 0 1 \n 5e-1 9 5e-1 2.5 \n 2 9 2 -3 \n", NAMES, False),
        ("0 1\n0.5 2.5\n2 -3\n", (2, 1), False),
        ("0,1\n0,1\n0.5,2.5\n2,-3\n", (2, 1), False),
        (LISTING, NAMES, True),
        ("Hello\ntime v(out)\n0 1\nsmaller step\n.5 2.5\n2 -3\npower = 4\ndone\n", NAMES, True),
    ],
)
def test_forms(read, text, columns, printed):
    trace = read(text, columns, printed)
    assert trace.places.tolist() == [0, 0.5, 2] and trace.values.tolist() == [1, 2.5, -3]


def test_both_sides_of_a_jump_are_kept(read):
    trace = read("time,v(out)\n0,0\n1,5\n1,0\n2,0\n")
    assert trace.values.tolist() == [0, 5, 0, 0] and 1 == trace.places[1] < trace.places[2] < 1.001


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,v(out)\n0,1\n1,nan\n2,3\n", r"row 3, column 'v\(out\)'.*'nan'"),
        ("time,v(out)\n0,1\n1,2\n0,3\n", "row 4.*turns back, from 1 to 0"),
        ("time,v(out)\n0,1\n", "two places"),
        ("0.5 1\n1.5 2\n", "no header.*wr_vecnames"),
        ("time v(out) v(out)\n0 1 0\n1 2 0\n", "complex"),
        (f"{PAGE}0\t1.0\t1.0,\t2.0\t3.0,\t4.0\t\n", "complex"),
        (LISTING.replace("v(out)", "v(b)"), r"Its columns are time, i\(v1\), v\(in\), v\(b\)"),
    ],
)
def test_refusals(read, text, words):
    with pytest.raises(bq.InputError, match=words):
        read(text)

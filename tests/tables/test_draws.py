"""`Empirical.from_csv` on tables as people save them."""

import csv
import os
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import bayesquad as bq
from bayesquad.tables import cells, text
from bayesquad.tables.draws import read_draws

POINTS = [[0.25, -1.5], [1234.5, 2e-05], [3.0, 0.125]]
CLEAN = "größe,y\n0.25,-1.5\n1234.5,2e-05\n3,0.125\n"
HEADER, BODY = CLEAN.split("\n", 1)
COMMAS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / f"{index}.csv" for index in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bq.Empirical.from_csv(paths, **options)

    return read


def indexed(header, labels, separator=","):
    rows = map(separator.join, zip(labels, BODY.replace(",", separator).split("\n"), strict=False))
    return "\n".join([header, *rows])


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": COMMAS,
    "tabs and decimal commas": COMMAS.replace(";", "\t").encode("utf-16"),
    "spaces and decimal commas": COMMAS.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', COMMAS).replace(";", ","),
    "aligned": CLEAN.replace(",", "    ").replace("\n", "\n  "),
    "comma and space": CLEAN.replace(",", ", "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "title": "Draws, March 2024\n" + CLEAN,
    "padded title": "Draws;\n;\n" + COMMAS + ";\n;\n",
    "details": "Exported,today\nRows,3\n\n" + CLEAN,
    "sep line": "sep=;\n" + COMMAS,
    "empty rows": "\n" + CLEAN.replace("\n", "\n \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "units": f"{HEADER}\n[m],[s]\n{BODY}",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "pandas": indexed("," + HEADER, "012"),
    "pandas twice": indexed("Unnamed: 0," + HEADER, "012"),
    "write.csv": indexed('"","größe","y"', ['"1"', '"2"', '"3"']),
    "write.table": indexed('"größe" "y"', ['"a 1"', '"b"', '"c"'], " "),
    "row names with semicolons": indexed("größe;y", "123", ";"),
    "counters": indexed(".draw," + HEADER, "123"),
    "joined files": CLEAN.replace("3,0", "\ufeffgröße,y\n3,0"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": COMMAS.replace("1234,5", "1.234,5"),
    "thousands spaces": COMMAS.replace("1234,5", "1\xa0234,5"),
    "minus sign": CLEAN.replace("-1.5", "−1.5"),
    "fortran": CLEAN.replace("2e-05", "2.0D-05"),
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.filterwarnings("error")
def test_every_form_gives_the_clean_result(read, form):
    for columns in (None, ["GRÖSSE", "y"]):
        measure = read(SAME[form], columns=columns)
        assert measure.points.tolist() == POINTS and measure.names == ("größe", "y")


@pytest.mark.parametrize(
    ("content", "guess", "points"),
    [
        (CLEAN.encode("cp1252"), "größe was read as Windows-1252", POINTS),
        (
            indexed("note," + HEADER, ['"a,\n\n# b"', "c", "5 d"]),
            "text were left out: note",
            POINTS,
        ),
        ("0,1\n" + BODY, "header that pandas writes", POINTS),
        (f"{HEADER}\nm,kg\n{BODY}", "both look like a header", POINTS),
        ("x\n0,25\n1,5\n2\n", "one column with decimal commas", [[0.25], [1.5], [2]]),
    ],
)
def test_a_guess_is_said(read, content, guess, points):
    with pytest.warns(UserWarning, match=guess):
        assert read(content).points.tolist() == points


@pytest.mark.parametrize(
    ("content", "names", "points"),
    [
        (BODY, ("x1", "x2"), POINTS),
        ("My draws\n" + BODY, ("x1", "x2"), POINTS),
        (indexed(",0,1", "012"), ("x1", "x2"), POINTS),
        ("0,1\n2,3\n", ("x1", "x2"), [[0, 1], [2, 3]]),
        ("0.5\n1.5\n", ("x1",), [[0.5], [1.5]]),
        ("Run 7 of 9\n\nflow rate\n0.5\n1.5\n", ("flow rate",), [[0.5], [1.5]]),
        ("a;b\n1,234;5\n2,345;6\n", ("a", "b"), [[1.234, 5], [2.345, 6]]),
        ("a;b\n1.234;5\n2.345;6\n", ("a", "b"), [[1.234, 5], [2.345, 6]]),
        ("a;b\n0.5;1,25\n1.234;2,125\n", ("a", "b"), [[0.5, 1.25], [1.234, 2.125]]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*it may mean 1234")
def test_no_header_one_column_and_three_decimals(read, content, names, points):
    measure = read(content)
    assert (measure.names, measure.points.tolist()) == (names, points)


@pytest.mark.parametrize("page", ["cp1250", "cp1251", "cp932"])
def test_a_name_is_found_in_any_windows_code_page(read, page):
    name = {"cp1250": "ciśnienie", "cp1251": "давление", "cp932": "圧力"}[page]
    measure = read(CLEAN.replace("größe", name).encode(page), columns=name)
    assert measure.names == (name,) and measure.points.tolist() == [[0.25], [1234.5], [3]]


@pytest.mark.parametrize("bad", ["", "NA", "nan", "-inf", "#N/A", "#DIV/0!", "1_0", "1e999", "10²"])
@pytest.mark.parametrize("header", ["a,b\n", ""])
def test_a_bad_value_is_reported_with_its_row_and_column(read, bad, header):
    for row in (1, 2, 300):
        lines = ["0.5,1.5"] * 301
        lines[row - 1] = f"{bad},1.5"
        place = f"row {row + bool(header)}, column '{'a' if header else 'x1'}'"
        with pytest.raises(bq.InputError, match=place):
            read(header + "\n".join(lines))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of numbers"),
        (CLEAN + "4", "row 5: it has 1 values for 2 columns, so column 'y' is missing"),
        (CLEAN + "4,5,6", "row 5: it has 3 values"),
        (CLEAN + '"4,5\n6,7\n', "row 5: a quote"),
        (CLEAN + "failed,failed\n1,2", "row 5, column 'größe'"),
        ("x,y\n0,25,1,5\n0,5,2,5\n", "2 names.*4 values"),
        ("x\nabout 0.5\n1\n2\n", "row 2, column 'x'"),
        ("x\n1\n2\nabout 0.5\n", "row 4, column 'x'"),
        (COMMAS + "1.234;1", "may mean 1234 or 1.234"),
        (CLEAN + '"1,234",1', "may mean 1234 or 1.234"),
        (indexed("," + HEADER, ["a", "b", "Total"]), "row 4: 'Total' marks a summary"),
        ("x,x\n1,2\n", "columns 1 and 2 both"),
        (b"PK\x03\x04\x14\0", "workbook"),
        (",".join(["1.5"] * 1001), "limit is 1,000"),
    ],
)
def test_a_faulty_table_names_the_cause(read, content, message):
    with pytest.raises(bq.InputError, match=message):
        read(content)


def test_columns_by_name_place_array_and_list(read):
    table = "T,t,theta.1,theta.2,lp__\n1,2,3,4,5\n"
    for columns, row in [
        (None, [1, 2, 3, 4]),
        (["t", "T"], [2, 1]),
        (["THETA", 0], [3, 4, 1]),
        ("theta[2], lp__", [4, 5]),
    ]:
        assert read(table, columns=columns).points.tolist() == [row]
    for columns, message in [("z", "Its columns are T, t"), (5, "0 to 4"), ([0, "T"], "twice")]:
        with pytest.raises(bq.InputError, match=message):
            read(table, columns=columns)


def test_several_files_are_matched_by_name(read, tmp_path):
    assert read("a,b\n1,2\n", "B;A\n4;3\n").points.tolist() == [[1, 2], [3, 4]]
    for other, message in [("a,c\n1,2\n", "no column 'b'"), ("a,b,c\n1,2,3\n", "3 columns")]:
        with pytest.raises(bq.InputError, match=message):
            read("a,b\n1,2\n", other)
    for files, message in [
        ([tmp_path / "0.csv"] * 2, "twice"),
        ([], "empty"),
        ("no.csv", "Cannot"),
    ]:
        with pytest.raises(bq.InputError, match=message):
            bq.Empirical.from_csv(files)


def chain(settings, marker="# Adaptation terminated\n# Step size = 0.4\n"):
    return f"{settings}lp__,mu\n-1,91\n-1,92\n{marker}-1,1\n-1,1\n-1,2\n# \n#  Elapsed Time: 0.1\n"


WARM = "# method = sample (Default)\n#   num_warmup = 3\n#   save_warmup = true\n#   thin = 2\n"


@pytest.mark.parametrize(
    ("content", "draws"),
    [
        (chain(WARM), [1, 1, 2]),
        (chain(WARM, marker=""), [1, 1, 2]),
        (chain(WARM) * 2, [1, 1, 2] * 2),
        (chain(WARM.replace("true", "0"), marker=""), [91, 92, 1, 1, 2]),
        (chain(WARM + "# algorithm = fixed_param\n", marker=""), [91, 92, 1, 1, 2]),
        (chain("# method = variational\n", marker=""), [92, 1, 1, 2]),
    ],
)
def test_warm_up_is_left_out_and_repeated_draws_are_kept(read, content, draws):
    assert read(content).points.ravel().tolist() == draws


def test_the_public_data_sets(shared_data):
    chains = bq.Empirical.from_csv(sorted((shared_data / "eight_schools").glob("*.csv")))
    assert len(chains.points) == 400 and chains.names[:2] == ("mu", "tau")
    means = chains.weights @ chains.points[:, :2]
    np.testing.assert_allclose(means, [4.5280076366, 3.258013578575], rtol=1e-11)
    inputs = shared_data / "co2" / "InputParameters.txt"
    assert np.array_equal(bq.Empirical.from_csv(inputs).points, np.loadtxt(inputs))


def test_size_limits(
    tmp_path,
):
    path = tmp_path / "huge.csv"
    path.touch()
    os.truncate(path, text.MAX_BYTES + 1)  # sparse, and not text: reading would give another error
    with pytest.raises(bq.InputError, match="over the limit of 1 GB"):
        bq.Empirical.from_csv(path)
    path.write_text(CLEAN + "1," * 5_000_001)
    with pytest.raises(bq.InputError, match="row 5: a row may have 10,000,000 characters"):
        bq.Empirical.from_csv(path)


@settings(max_examples=150)
@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 4)), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.booleans(),
)
def test_what_the_csv_module_writes_is_read_back(
    tmp_path_factory, values, marks, code, quote, head
):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    head = head or marks[1] == "," and values.shape[1] == 1
    with path.open("w", encoding=code, newline="") as file:
        writer = csv.writer(file, delimiter=marks[0], quoting=quote)
        writer.writerows([list("abcd"[: values.shape[1]])] * head)
        writer.writerows([f"{v:.16e}".replace(".", marks[1]) for v in row] for row in values)
    assert np.array_equal(read_draws(path).points, values)


@settings(max_examples=300)
@given(st.text("0123456789.,-+e_ ", max_size=8), st.sets(st.sampled_from(".,")))
def test_the_fast_path_agrees_with_the_careful_one(cell, marks):
    fast = cells.plain_numbers([cell], marks)
    assert fast is None or fast[0] == cells.to_number(cell, marks)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*'01,;.\t "#x\n\n\n', "1.5", "NA", "y,x\n"]), max_size=25))
def test_any_text_gives_finite_points_or_an_input_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        with warnings.catch_warnings(action="ignore"):
            assert np.isfinite(bq.Empirical.from_csv(path).points).all()
    except bq.InputError as error:
        assert str(path) in str(error)

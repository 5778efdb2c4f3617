import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parfem.language.tables import read_table
from parfem.parallel.errors import InputError

CLEAN = "t,P\n0,-1.5\n0.5,1200\n2,3e-2\n"


def table(folder, content):
    path = folder / "power.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN[4:].strip(),
        CLEAN.encode("utf-8-sig"),
        CLEAN[4:].encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n,\r\n\r\n"),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "   "),
        CLEAN.replace("-", "−"),
        "Run 7, 20 °C\n2024\nZeit;Wärme\n0;-1,5\n0,5;1.200\n2;3E-02\n".encode("cp1252"),
        '"t","P"\n"0","-1.5"\n"0.5","1,200.0"\n"2","0.03"\n',
        'sep=,\n,0,"-1,5",\n# a remark\n,"0,5",1\u00a0200,\n,2,"0,03",\n',
    ],
)
def test_the_same_table_however_it_is_saved(tmp_path, content):
    found = table(tmp_path, content)
    assert (found.x.tolist(), found.y.tolist()) == ([0, 0.5, 2], [-1.5, 1200, 0.03])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,P\n0,1\n2,1\n1,1\n", "line 4: the first column falls after line 3"),
        ("0,1\n\n1,2\n1,2\n", "line 4: this repeats line 3"),
        ("0,1\n1,2\n1,3\n1,4\n", "line 4: a third row"),
        ("t,P\n0,1\n1,\n2,1\n", "line 3: a cell is empty"),
        ("t,P\n0,\n1,1\n2,1\n", "line 2: a cell is empty"),
        ("t,P\nO,5\n1,1\n2,1\n", "line 2: 'O' is not"),
        ("0,1\n1,nan\n2,1\n", "line 2: 'nan' is not"),
        ("0,1\n#DIV/0!,1\n2,1\n", "line 2: '#DIV/0!' is not"),
        ("0,1\n1,1e999\n", "line 2: '1e999' is not a finite"),
        ("0,1\n0,5,2\n1,3\n", "line 2: 3 cells"),
        ("0;1.200\n1;5\n", "line 1: '1.200' may mean 1200 or 1.200"),
        ("0\t1,200\n1\t5\n", "line 1: '1,200' may mean"),
        ("0;1,5\n1;2.5\n", "line 2: '2.5'"),
        ("t,P\n0,1\n", "two rows or more"),
        ("", "no row holds two numbers"),
        (b"PK\3\4\24\0\6", "not a text file"),
    ],
)
def test_a_fault_is_named_by_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=r"power\.csv") as caught:
        table(tmp_path, content)
    assert message in str(caught.value)


def test_linear_between_rows_constant_beyond_and_right_continuous(tmp_path):
    found = table(tmp_path, "0,0\n1,2\n1,10\n3,6\n")
    at = np.array([-1, 0, 0.5, np.nextafter(1, 0), 1, 2, 3, 9])
    assert found(at) == pytest.approx([0, 0, 1, 2, 10, 8, 6, 6])
    assert found.slope(at) == pytest.approx([0, 2, 2, 2, -2, -2, 0, 0])


@settings(max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 30), st.binary(max_size=3) | st.just(b'";'))
def test_a_damaged_table_is_sorted_or_refused(tmp_path, place, lost, noise):
    try:
        found = table(tmp_path, CLEAN[:place].encode() + noise + CLEAN[place + lost :].encode())
    except InputError as error:
        assert "power.csv" in str(error)
    else:
        assert (np.diff(found.x) >= 0).all() and np.isfinite(found.y).all()

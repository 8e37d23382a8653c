import bz2
import csv
import gzip
import lzma
import random

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from numpy.testing import assert_array_equal

from qfactor_cli.errors import InputError
from qfactor_cli.io.csv import text as csv_text
from qfactor_cli.io.dataset import Dataset
from tests.io.support import read
from tests.support import PUBLIC_DATA, needs_public_data

CLEAN = "mass,n,kind\n0.783,1,EB\n-1.5e-3,20,EE\n12.25,3,EB\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


VARIANTS = {
    "clean": CLEAN,
    "no final newline": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "separator line": "sep=;\n" + EUROPEAN,
    "aligned": "  " + CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "savetxt": "# run 7\n# " + CLEAN.replace(",", " "),
    "padded": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace(",EB", ', "EB"'),
    "title": "Omega sample, spring 2018\n\n" + CLEAN,
    "padded title": "Omega sample,,\n" + CLEAN,
    "comments": '# 5" pipe\n' + CLEAN.replace("12.25", '#9,9,EB\n # a, "b\n12.25'),
    "blank lines": CLEAN.replace("\n", "\n\n \t\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in rows": CLEAN.replace("B\n", "B,\n").replace("E\n", "E,\n"),
    "trailing delimiter in the header": CLEAN.replace("kind", "kind,"),
    "ReadFile": CLEAN.replace("mass,n,kind", "mass/D:n/I:kind/C").replace(",", " "),
    "ReadFile with commas": CLEAN.replace("mass,n,kind", "mass/D:n:kind/C"),
    "spaces in the header only": CLEAN.replace(",", "\t").replace("\t", " ", 2),
    "commas in the header only": "# " + CLEAN.replace(",", " ").replace(" ", ", ", 2),
    "ruled comment": "# " + CLEAN.replace(",", " ").replace("\n", "\n# ------\n", 1),
    "write.table": '"mass" "n" "kind"\n"1" 0.783 1 "EB"\n"5" -1.5e-3 20 "EE"\n"x" 12.25 3 "EB"\n',
    "ReadFile by a comment": "# my first skim\n" + CLEAN.replace(",", ":", 2).replace(",", " "),
    "to_string": "     mass  n kind\n0  0.7830  1   EB\n4 -0.0015 20   EE\n9 12.2500  3   EB\n",
    "other spellings": CLEAN.replace("-1.5e", "−1.5D").replace("20", "+20"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_way_of_saving_gives_the_same_table(save, name):
    values = read(save(VARIANTS[name]), "mass", "n", "kind == 'EB'", warn=pytest.fail)
    assert_array_equal(values, [[0.783, -1.5e-3, 12.25], [1, 20, 3], [1, 0, 1]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,b\n1,2\n3,4\n", [1, 3]),
        ("a\n1,25\n3,5\n", [1.25, 3.5]),
        ("a\n1\n2\n", [1, 2]),
        (",a\n0,5\n1,6\n", [5, 6]),
        ("a,b\n1,x;y 5\n2,x;z 6\n", [1, 2]),
        ("a,b\nNA,1\n,2\n#DIV/0!,3\nnan,4\ninf,5\n", [np.nan] * 4 + [np.inf]),
        ("a,b\nTrue,1\nfalse,2\n,3\n", [1, 0, np.nan]),
        ('a,b\n1,"x\n\n# y"\n2,z\n3,5"\n', [1, 2, 3]),
        ("a,b\n", []),
        (" a     b\n1    2.5\n3    4.5\n", [1, 3]),
        ("     a  missing mass\n0  1.5           2.5\n1  3.5           4.5\n", [1.5, 3.5]),
        ("   a    b\n 1.5  2.5\n 3.5  4.5\n", [1.5, 3.5]),
        ('# one skim\n"a"\n"1" 0.5\n"2" 0.25\n', [0.5, 0.25]),
        (f"a\n1.5\n{10**20}\n", [1.5, 1e20]),
    ],
)
def test_small_tables(save, content, expected):
    assert_array_equal(read(save(content), "a"), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5,2\n3.5,4\n", "no header"),
        ("a,b\n0,5,0,25\n0,7,0,35\n", "no header"),
        ("a,b\n1,2\n3,4\n5\n", "row with 1 cells, not 2: '5'"),
        ("a\tb\n1,234\t2\n5,678\t3\n", "row 1 holds '1,234'"),
        ("a;b\n0,5;2,5\n1.234;3,5\n", "row 2 holds '1.234'"),
        ("a,b\n1,2\n3 GeV,4\n", "row 2 holds '3 GeV'"),
        ("a,b\n1,2\na,b\n3,4\n", "row 2 holds 'a'. It repeats the header"),
        ("a/D:b/D\n1 2\n3 4\na/D:b/D\n5 6\n", "repeats its header"),
        ("a b\n0 1.5 2.5\n1 3.5 4.5\n", r"line 1 names 2 column\(s\), but line 2 holds 3 cells"),
        ('"a" "b"\n7 1.5 2.5\n3 3.5 4.5\n5 1.5 1.5\n', "no header that fits"),
        ("event mass\n0 0.7 0.31\n1 0.8 0.32\n", "no header that fits"),
        ('"n","a"\n0,1.5,2.5\n1,3.5,4.5\n', "no header that fits"),
        ('"k","a"\n"EB",1.5,2.5\n"EB",3.5,4.5\n', "no header that fits"),
        ('"n","a"\n"7","1.5","2.5"\n"8","3.5","4.5"\n', "no header that fits"),
        ('"a"\t"k"\n"1"\t1.5\t\n"2"\t2.5\t\n', "two ways"),
        (f"a\n{2**53 + 1}\nnan\n", "mixed with nan"),
        ("a,b,c\n1.5,2\n3.5,4\n", "names 3 column"),
        ("a[2]/D:b/D\n1 2 3\n4 5 6\n", "no header that fits"),
        (f"a\n1\n{10**20}\n", "do not fit in 64 bits"),
        ("a,a\n1,2\n", "two columns have this name"),
        ('a,b\n1,"x\n2,y\n', "never closed"),
        ("k,a\nx,1\n#y,2\n", "comment or a row"),
        ("k,a\nx,1\ny,2\nTotal,3\n", "totals"),
        ("# nothing\n", "no table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (b"PK\x03\x04....", "spreadsheet"),
        (bytes(range(256)), "not a ROOT, Parquet, Arrow or text file"),
    ],
)
def test_what_is_ambiguous_or_broken_gets_a_message(save, content, message):
    with pytest.raises(InputError, match=f"(?s)table'.*{message}"):
        read(save(content), "a")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,k\n1,x\n,\n2,\xc3\xa9\n", "every cell is empty"),
        (b"a,k\n1,x\n2,\xe9\n", "Windows-1252"),
    ],
)
def test_a_guess_is_announced_once(save, content, message):
    warnings = []
    assert read(save(content), "a * (k == 'é')", warn=warnings.append).tolist() == [0, 2]
    assert [message in warning for warning in warnings] == [True]


@pytest.mark.parametrize("threads", [1, 2])
def test_the_last_row_can_change_a_type(save, monkeypatch, threads):
    monkeypatch.setattr(csv_text, "BLOCK_BYTES", 1000)
    path = save("a,b,c\n" + "1,01,\n" * 1000 + "1.5,x,7\n")
    dataset = Dataset([str(path)], threads=threads)
    labels = dataset.read(labels={name: name for name in "abc"})
    assert [each[[0, -1]].tolist() for each in labels.values()] == [
        [1, 1.5],
        ["01", "x"],
        [None, 7],
    ]
    with pytest.raises(InputError, match="row 1,001 holds 'x'"):
        dataset.read(numbers={"key": "b"})


def test_an_empty_cell_of_text_is_the_empty_text(save, monkeypatch):
    monkeypatch.setattr(csv_text, "BLOCK_BYTES", 1000)
    path = save("x,tag\n" + "1,\n" * 1000 + '2,bad\n3,""\n4,ok\n,NA\n')
    tags = pyarrow.csv.read_csv(path)["tag"].to_pylist()
    assert_array_equal(read(path, "tag != 'bad'"), [tag != "bad" for tag in tags])
    assert Dataset([str(path)]).read(labels={"g": "tag"})["g"].tolist() == tags


def test_a_file_without_any_text_takes_the_type_from_the_others(tmp_path):
    (tmp_path / "a.csv").write_text("x,tag\n1,\n")
    (tmp_path / "b.csv").write_text("x,tag\n2,\n3,bad\n")
    assert read(tmp_path, "tag != 'bad'").tolist() == [1, 1, 0]
    assert Dataset([str(tmp_path)]).read(labels={"g": "tag"})["g"].tolist() == ["", "", "bad"]


@pytest.mark.parametrize("seed", range(30))
def test_whatever_the_csv_module_writes_reads_back(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(csv_text, "BLOCK_BYTES", 301)
    rng = random.Random(seed)
    pieces = ["a", "é", ",", ";", "\t", '"', "\n", "#", " ", "1"]
    rows = [
        [rng.gauss(0, 1) * 10 ** rng.randint(-30, 30), f"<{''.join(rng.choices(pieces, k=3))}>", i]
        for i in range(60)
    ]
    with (tmp_path / "a").open("w", newline="", encoding=rng.choice(["utf-8", "utf-16"])) as file:
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        writer = csv.writer(file, delimiter=rng.choice(",;\t"), quoting=quoting)
        writer.writerows([["x", "text", "i"], *rows])
    labels = Dataset([str(tmp_path / "a")]).read(labels={n: n for n in ("x", "text", "i")})
    assert [list(row) for row in zip(*labels.values(), strict=True)] == rows


@needs_public_data
@pytest.mark.parametrize("name", ["peakdata3.csv", "Zee_Run2011A.csv", "dimuon-Jpsi.csv"])
def test_cms_files_match_the_csv_module(name):
    with (PUBLIC_DATA / "cms" / name).open() as file:
        expected = [[float(row["eta1"]), int(row["Event"])] for row in csv.DictReader(file)]
    assert_array_equal(read(PUBLIC_DATA / "cms" / name, "eta1", "Event"), np.transpose(expected))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("block", [7, 1 << 20])
def test_a_nul_is_reported_with_its_line(tmp_path, monkeypatch, ending, block):
    monkeypatch.setattr("qfactor_cli.io.csv.text.BLOCK_BYTES", block)
    lines = ["mass,x", *(f"0.{i},{i}" for i in range(300)), "0.5,1\x002", "0.6,3", ""]
    (tmp_path / "a.csv").write_bytes(ending.join(lines).encode())
    with pytest.raises(InputError, match=r"NUL byte in line 302: '0\.5,1\\0"):
        read(tmp_path / "a.csv", "mass")

"""Files that are stacked, or joined."""

import gzip

import pandas as pd
import pytest

from jaxpool import InputError, Notice
from tests.files.test_workbooks_and_frames import xlsx, zipped
from tests.tables.support import notices, rows, stream

FIRST, SECOND = "site,size,result\na,5,1\n", "Title\nRESULT;note;Site;size\nneg;x;b;6\nneg;y;a;7\n"
BOTH = [("a", 5, 1), ("b", 6, 0), ("a", 7, 0)]


def test_columns_are_matched_by_name():
    book = xlsx(Pools=[("size", "site", "result"), (8, "c", True)])
    frame = pd.DataFrame({"result": [0], "size": 9, "site": "a"})
    sources = [stream(FIRST), stream(SECOND), stream(book), frame]
    assert rows(sources, by="site") == [*BOTH, ("c", 8, 1), ("a", 9, 0)]


def test_a_zip():
    files = {"b/2.csv.gz": gzip.compress(SECOND.encode()), "a.csv": FIRST, "__MACOSX/._a.csv": "\0"}
    assert rows(zipped(files), by="site") == BOTH
    with pytest.warns(Notice, match="Left out 'codes.csv', 'map.png' in the zip"):
        assert rows(zipped(files | {"codes.csv": "code,name\n1,x\n", "map.png": ""}), by="site") == BOTH


def test_messages_name_the_file(tmp_path):
    for content, message in [
        ("site,size,result\nb,6,0\nb,6,odd\n", r"'odd' \(line 3 of 'b.csv'\)"),
        ("site,n,result\nb,6,0\n", "In 'b.csv': .*no column 'size'"),
        ("site,size,result\nb,6,0,9\n", "In 'b.csv': Line 2 has 4 cells"),
    ]:
        with pytest.raises(InputError, match=message):
            rows(zipped({"a.csv": FIRST, "b.csv": content}))
    with pytest.warns(Notice, match="'b.csv' is a copy of 'a.csv'"):
        rows(zipped({"a.csv": FIRST, "b.csv": FIRST}))
    (path := tmp_path / "a.csv").write_text(FIRST)
    with pytest.raises(InputError, match="given twice"):
        rows([path, str(path)])


def test_a_doubt_looks_across_files():
    with pytest.warns(Notice, match="--pool 'pool_id'"):
        rows([stream("pool_id,size,result\n1,5,0\n"), stream("size,result,pool_id\n5,0,1\n5,1,2\n")])


RESULTS = "id,result\nA,1\nb,0\nc,0\n"


def joined(other, first=RESULTS, **options):
    return rows(first, join=stream(other), **{"on": "id"} | options)


def test_a_join_matches_keys_and_not_positions():
    assert joined("size;code\n7;c\n5;a\n6;b\n", on="id=code") == [(5, 1), (6, 0), (7, 0)]
    sites = pd.DataFrame({"site": [1, 2], "zone": [10, 20]})
    assert rows("site,size,result\n2,5,1\n1,6,0\n2,7,0\n", join=sites, on="site", by="zone") == [
        (20, 5, 1),
        (10, 6, 0),
        (20, 7, 0),
    ]


@pytest.mark.parametrize("day", ["13/07/2024", "7/13/24", "Jul 13, 2024", "45486"])
def test_a_join_matches_dates_however_they_are_spelt(day):
    assert joined(f'day,size\n"{day}",5\n', "day,result\n2024-07-13,1\n", on="day") == [(5, 1)]


def test_a_pool_that_a_list_of_members_lacks_has_no_size():
    members, options = "id,bat\na,1\na,2\nb,3\n", {"size": None, "pool": "id"}
    with notices() as said:
        assert joined(members, "id,result\na,1\nb,0\nc,0\n", **options) == [(2, 1), (1, 0)]
        with pytest.raises(InputError, match=r"no size .line 4.*--missing-size"):
            joined(members, "id,result\na,1\nb,0\nc,1\n", **options)
        assert joined(members, "id,result\na,1\nb,0\nc,1\n", missing_size=9, **options)[2] == (9, 1)
        # Here the members are in the first table, so the second need not know every pool.
        assert joined("id,zone\na,x\n", "id,result\na,1\nc,1\nc,1\n", **options) == [(1, 1), (2, 1)]
    assert any("1 row with a negative result and no size (line 4)" in x for x in said)


def test_a_join_says_what_it_loses_and_repeats():
    with notices() as said:
        assert joined("id,size\na,5\nb,6\nb,6\nz,9\n") == [(5, 1), (6, 0)]
    for part in (
        "They agree",
        "1 row had no match",
        "Left out 1 row of 'the joined table'",
        "no size (line 4)",
    ):
        assert any(part in each for each in said), part
    with pytest.warns(Notice, match="repeated 1 row"):
        assert joined("id,bat\na,1\na,2\nb,3\nc,4\n", size=None, pool="id") == [(2, 1), (1, 0), (1, 0)]
    with pytest.warns(Notice, match="another 'size' for line 2"):
        assert joined("id,size\na,9\n", "id,size,result\na,5,1\n") == [(5, 1)]


@pytest.mark.parametrize(
    ("first", "other", "message"),
    [
        (RESULTS, "id,size\na,5\na,6\n", "would repeat rows.*differ in 'size'"),
        ("id,size\na,5\na,6\n", RESULTS, "would repeat rows of.*--pool"),
        ("id,result\n2024-07-02,1\n", "id,size\n02/07/2024,5\n", "--date-order"),
        (RESULTS, "id,size\nc,5\nb,5\na,x\n", "'x' in 'the joined table', for line 2"),
        (RESULTS, "id,size\n1,5\n", "no row has a match.*'A'.*'1'"),
        (RESULTS, "key,size\na,5\n", "In 'the joined table': --on: there is no column 'id'"),
        (RESULTS, "id,n\na,5\nb,5\nc,5\n", "no column 'size'.*'id', 'result', 'n'"),
        (RESULTS, "id,size\nb,5\nc,5\n", r"positive pool has no size \(line 2\)"),
    ],
)
def test_joins_that_are_refused(first, other, message):
    with notices(), pytest.raises(InputError, match=message):
        joined(other, first)

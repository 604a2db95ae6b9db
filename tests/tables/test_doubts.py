"""Flags that misdescribe a file get a notice, and right ones get none."""

import re

import pytest

from jaxpool import Assay, InputError
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey
from tests.tables.support import notices, stream


def said(source, **options):
    source = stream(source.replace(" ", "\n").replace("~", " ")) if isinstance(source, str) else source
    with notices() as found:
        read_survey(source, checked(True, **options), Assay())
    return " ".join(found)


COUNTED = {"size": "x", "count": "c", "result": "r"}
MEMBERS = {"pool": "id", "result": "r"}
PLAIN = {"size": "n", "result": "r"}


@pytest.mark.parametrize(
    ("text", "options", "flag"),
    [
        ("x,c,r 110,5,1 480,21,2 35,2,0", COUNTED, "--individuals"),
        ("Total~tested,c,r 50,10,1", COUNTED | {"size": "Total tested"}, "--individuals"),
        ("ticks,c,r 900,30,1", COUNTED | {"size": "ticks"}, "--individuals"),
        ("size,c,r 110,5,1 480,21,2 35,2,0 900,44,3", COUNTED | {"size": "size"}, "--individuals"),
        ("n,PoolsTested,r 110,5,1 480,21,0", PLAIN, "--individuals 'n' --count 'PoolsTested'"),
        ("Pool~No.,r 4101,1 4102,0", PLAIN | {"size": "Pool No."}, "like an id"),
        ("TubeID,n,r a,9,0 a,9,0 b,7,1", PLAIN, "--pool 'TubeID'"),
        ("g,n,r a,2,0 a,2,0 b,2,1 b,2,1 c,2,0 c,2,0", PLAIN, "--pool 'g'"),
        ("ticks,r 900,3/30 50,0/2", PLAIN | {"size": "ticks"}, "--individuals"),
        ("id,virus,n,r a,x,9,0 a,y,9,0", PLAIN | {"pool": "id"}, "--target 'virus'"),
        ("id,ticks,r a,9,0 a,9,0 b,7,1", {"pool": "id", "result": "r"}, "--size 'ticks'"),
        ("id,bat,r a,1,0 ,2, b,3,1", {"pool": "id", "result": "r"}, "fill the ids down"),
        ("trap,date,n,r a,1,5,0 a,2,5,1", PLAIN | {"trap": "trap"}, "add --trap 'date'"),
        ("n,flavivirus,r 5,0, 5,1,1 5,1,0 5,0,", PLAIN, "--screen 'flavivirus'"),
        (
            "Site,Date,n,r a,1/2/24,5,0 a,1/2/24,5,1",
            PLAIN | {"trap_nights": 1},
            "--trap 'Site' --trap 'Date'",
        ),
        ("trap,day,t,n,r a,1,2,5,0 a,1,2,5,1", PLAIN | {"trap_nights": "t"}, "--trap 'trap' --trap 'day'"),
        (
            "pen,n,r,farm 1,5,0,A 1,5,1,B 2,5,1,B",
            PLAIN | {"cluster": "pen"},
            "--cluster 'farm' --cluster 'pen'",
        ),
        ("Dorf,Hof,n,r A,1,5,0 A,2,5,1 B,1,5,0 B,2,5,0", PLAIN | {"cluster": "Hof"}, "--cluster 'Dorf'"),
        ("trap,x,n,r a,F,5,0 a,M,5,0 b,M,5,1", PLAIN | {"trap": "trap", "by": "x"}, "--species 'x'"),
        ("trap,x,n,r a,F,5,0 b,,0,", PLAIN | {"trap": "trap", "by": "x"}, "--species 'x'"),
        ("trap,x,n,r a,F,5,0 b,M,5,1", PLAIN | {"trap": "trap", "where": {"x": "F"}}, "--species 'x'"),
        ("sex,n,r F,5,0 M,5,1", PLAIN | {"trap_nights": 1, "where": {"sex": "F"}}, "give --trap"),
        ("site,id,n,r A,1,5,1 B,1,5,1 A,2,5,0", PLAIN | {"pool": "id"}, "--pool 'site' --pool 'id'"),
        ("Ort,id,n,r A,1,5,1 A,2,5,0 B,1,5,1 B,2,5,0", PLAIN | {"pool": "id"}, "--pool 'Ort'"),
        ("year,id,r 1,1,1 1,1,1 1,2,0 1,2,0 2,1,1 2,1,1", MEMBERS, "--pool 'year'"),
        ("id,animal,replicate,r a,1,1,0 a,1,2,0 a,2,1,0 a,2,2,0", MEMBERS, "--size 2 "),
        ("id,Tier,rep,r a,1,1,0 a,1,2,0 a,2,1,0 a,2,2,0", MEMBERS, "--size N "),
        (
            "n,Ct~N1 5,22 5,38",
            {"size": "n", "result": "Ct N1", "positive_above": 35},
            "give --positive-below",
        ),
        ("n,reads 5,2 5,380", {"size": "n", "result": "reads", "positive_below": 9}, "give --positive-above"),
    ],
)
def test_the_right_flag_is_named(text, options, flag):
    assert flag in said(text, **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("x,c,r 5,10,1 10,10,2 50,10,4", COUNTED),
        ("trap,year,n,r a,1,5,0 b,2,5,1", PLAIN | {"trap": "trap", "where": {"year": 1}}),
        ("id,farm,animal,r a,A,1,0 a,A,2,0 a,B,3,0 a,B,4,0 b,B,1,1 b,C,2,1", MEMBERS),
        ("id,animal,r a,cow,0 a,cow,0 a,goat,0 b,cow,1", MEMBERS),
        ("id,replicate,n,r a,1,5,0 b,1,5,1 a,2,5,0 b,2,5,1", PLAIN | {"pool": "id"}),
        ("n,ct 5,22 5,38", {"size": "n", "result": "ct", "positive_below": 35}),
        ("x,c,r 500,400,1 250,600,2", COUNTED),
        ("pool_size,c,r 10,3,0 50,5,1 100,8,2", COUNTED | {"size": "pool_size"}),
        ("seeds,c,r 500,10,1 500,8,0", COUNTED | {"size": "seeds"}),
        ("site,trap_id,n,r A,1,50,0 A,1,50,0 B,2,50,1 B,2,50,1", PLAIN),
        ("site,pool,n,r A,1,9,0 B,1,9,0", PLAIN | {"by": "site"}),
        ("trap,date,n,r a,1,5,0 a,2,5,1", PLAIN | {"trap_nights": 1}),
        ("trap,date,t,n,r a,1,1,5,0 a,1,0,5,1", PLAIN | {"trap_nights": "t"}),
        ("village,site,n,r A,1,5,0 A,2,5,1 B,1,5,0 B,2,5,0", PLAIN | {"cluster": "village"}),
        ("village,site,n,r A,1,5,0 A,2,5,1 B,1,5,0 B,2,5,0", PLAIN | {"cluster": "site", "by": "village"}),
        ("species,site,n,r A,1,5,0 A,2,5,1 B,1,5,0 B,2,5,0", PLAIN | {"cluster": "site"}),
    ],
)
def test_sound_tables_get_no_notice(text, options):
    assert said(text, **options) == ""


@pytest.mark.parametrize(
    ("text", "size", "hint"),
    [
        ("PoolID,sample_no,NumberInPool,r 1,7,5,0", None, "Did you mean 'NumberInPool'"),
        ("Pool~Number,Mosquitoes,r 41,5,0", "pool", "Did you mean 'Mosquitoes'"),
        ("Pool~Number,County,Year,r 41,5,2020,0", None, r"for all\. The columns"),
        ("num,r 1,0 2,0 3,1 4,0", None, r"for all\. The columns"),
        ("total_ticks,n_pools,r 50,5,0", "total", "try --individuals 'total_ticks' --count 'n_pools'"),
        ("pool_size,n_pools,r 50,5,0", None, "'pool_size'.*add --count 'n_pools'"),
    ],
)
def test_a_hint_is_never_an_id_or_a_total(text, size, hint):
    with pytest.raises(InputError, match=hint):
        said(text, size=size, result="r")


CHICAGO = "chicago_west_nile.csv", {"size": "NumMosquitos", "result": "WnvPresent"}
VECTORSURV = "vectorsurv_pools.csv", {"size": "num_count", "result": "test_status_name"}
EXAMPLE = "SimpleExampleData.csv", {"size": "NumInPool", "result": "Result"}
SEAFOOD = "frozen_seafood.csv", {"size": 5, "count": 13, "result": "numPos"}
BATS = "bat_coronavirus.xlsx", {"size": 3, "result": "Coronavirus detected"}
VIRUS = {"by": "test_target_acronym"}


@pytest.mark.parametrize(
    ("file", "options", "flags"),
    [
        (CHICAGO, {"cluster": "Trap"}, ""),
        (CHICAGO, {"by": "Species", "trap": ["Trap", "Date"]}, ""),
        (CHICAGO, {"trap_nights": 1}, "--trap-nights --trap"),
        (VECTORSURV, VIRUS | {"cluster": "site_code"}, ""),
        (VECTORSURV, VIRUS | {"pool": "id"}, ""),
        (VECTORSURV, {"where": {"test_target_acronym": "WNV"}}, ""),
        (
            VECTORSURV,
            VIRUS | {"trap": ["site_code", "collection_date"], "where": {"trap_acronym": "CO2"}},
            "",
        ),
        (VECTORSURV, {}, "--pool --target"),
        (EXAMPLE, {"cluster": "Site"}, ""),
        (EXAMPLE, {"cluster": "Village", "by": "Year"}, ""),
        (SEAFOOD, {"cluster": "batch.scrambled"}, ""),
        (SEAFOOD, {"cluster": "consignment.scrambled"}, ""),
        (BATS, {"cluster": "Date collected", "sheet": 1}, ""),
        (("hivsurv.csv", {"size": 1, "result": "HIV"}), {}, ""),
        (("hivsurv.csv", {"pool": "gnum", "result": "groupres"}), {}, ""),
        (("hivsurv.csv", {"size": 5, "result": "groupres"}), {}, "--pool"),
    ],
)
def test_real_files_are_doubted_only_with_reason(field_file, file, options, flags):
    found = re.findall(r"--[a-z-]+", said(field_file(file[0]), **file[1] | options))
    assert list(dict.fromkeys(found)) == flags.split()

"""Bytes become the right letters, or one message names the option `encoding`."""

import random

import pytest

from mglm import DataFile, Margin, MglmError, MglmWarning, Model
from tests import books

pytestmark = books.MISFIT
WESTERN = ["Zürich", "Île-de-France", "37€ cover", "Århus", "§4", "½", "m²", "“A”", "É", "São Paulo", "25–30"]
OTHER = ["Омск", "東京", "Łódź", "≤25", "😀"]
MARGIN = Margin("y ~ C(town)", "poisson")


def table(labels, header="town"):
    return f"{header},y\n" + "".join(f"{label},{2 + i}\n" for i, label in enumerate(labels))


def levels(data):
    return set(MARGIN.fit(data).rating_table()["level"])


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_is_read_without_a_message(encoding, file):
    for seed in range(12):
        labels = random.Random(seed).sample(WESTERN + OTHER, 2 + seed % 4)
        assert levels(file(table(labels).encode(encoding))) == set(labels)


@pytest.mark.slow
def test_cp1252_is_read_with_one_message_unless_it_is_named(file):
    for seed in range(12):
        labels = random.Random(seed).sample(WESTERN, 2 + seed % 4)
        path = file(table(labels).encode("cp1252"))
        with pytest.warns(MglmWarning, match=r"not Unicode.*cp1252.*encoding = ") as warnings:
            assert levels(path) == set(labels)
        assert len(warnings) == 1
        assert levels(DataFile(path, encoding="cp1252")) == set(labels)


@pytest.mark.parametrize(("encoding", "labels"), [("cp1251", ["Омск", "Тверь"]), ("cp1250", ["Łódź", "Plzeň"])])
def test_another_code_page_gets_the_message_and_is_right_once_named(encoding, labels, file):
    path = file(table(labels).encode(encoding))
    with pytest.warns(MglmWarning, match=f"not Unicode.*{encoding}"):
        MARGIN.fit(path)
    assert levels(DataFile(path, encoding=encoding)) == set(labels)


def test_bytes_that_cp1252_lacks_are_refused(file):
    path = file(table(["東京", "、"]).encode("shift_jis"))
    with pytest.raises(MglmError, match=r"not valid text.*encoding = "):
        MARGIN.fit(path)
    assert levels(DataFile(path, encoding="shift_jis")) == {"東京", "、"}


def test_a_header_that_was_not_found_may_be_in_another_code_page(file):
    with pytest.raises(MglmError, match=r"no column 'город'.*encoding = "):
        Margin("y ~ город", "poisson").fit(file(table("ab", "город").encode("cp1251")))


def test_cp1252_that_shows_only_late_in_a_file(file):
    with pytest.warns(MglmWarning, match="not Unicode"):
        assert levels(file(("town,y\n" + "a,1\n" * 100_000 + "é,3\n").encode("cp1252"))) == {"a", "é"}


def test_a_file_that_is_opened_twice_gets_one_message(file):
    path = file("Town,N,cost\nZürich,1,5\nZürich,2,9\nBern,1,7\nBern,3,11\n".encode("cp1252"))
    model = Model([Margin("n ~ town", "poisson"), Margin("cost ~ 1", "gamma", exposure="N")])
    with pytest.warns(MglmWarning) as warnings:
        model.fit(path)
    assert sum("not Unicode" in str(warning.message) for warning in warnings) == 1


def test_a_table_of_claims_gets_the_message_too(file):
    claims = file("id,kind,amount\n1,dégât,5\n1,dégât,9\n2,vol,7\n3,vol,2\n3,vol,4\n".encode("cp1252"))
    with pytest.warns(MglmWarning, match="not Unicode.*dégât"):
        Margin("amount ~ kind", "gamma", per_claim="n").fit({"id": [1, 2, 3], "n": [2, 1, 2]}, claims=claims, on="id")

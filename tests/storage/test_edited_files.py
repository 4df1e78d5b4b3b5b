import json

import pytest

import mglm
from mglm import Margin, MglmError
from mglm.storage.checksums import checksum


@pytest.fixture
def path(tmp_path, table_d):
    Margin("y ~ zone", "poisson").fit(table_d).save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda content: content["margins"][0][0]["mean"].update(working=[0, 0]), "disagree with its working"),
        (lambda content: content.update(margins=[[3]]), "error for Content margins.0.0 .* instance of Glm "),
        (lambda content: content["configuration"]["margins"][0].update(offset="x"), "unexpected keyword .*'offset'"),
    ],
)
def test_an_edit_is_refused_even_with_a_new_checksum(path, edit, reason):
    document = json.loads(path.read_text())
    edit(document["content"])
    path.write_text(json.dumps(document | {"checksum": checksum(document["content"])}))
    with pytest.raises(MglmError, match=f"no longer holds a model .*{reason}"):
        mglm.load(path)


def test_a_version_that_is_no_whole_number_counts_as_an_edit(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": "8"}))
    with pytest.raises(MglmError, match="edited since it was saved"):
        mglm.load(path)


def test_load_needs_the_path_of_a_file(tmp_path):
    with pytest.raises(MglmError, match="load takes the path of a saved model, not int"):
        mglm.load(3)
    with pytest.raises(MglmError, match="cannot read it"):
        mglm.load(tmp_path / "absent.json")

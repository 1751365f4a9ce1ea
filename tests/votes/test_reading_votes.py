import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.labels.votes import vote_text
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.load import load
from keras_selfish.readers.votes.sources import read_votes
from keras_selfish.settings import DataSettings

TEXTS = {"a": "it purrs", "b": "it barks", "c": "it sleeps"}
DATA = "id,text\n" + "".join(f"{name},{text}\n" for name, text in TEXTS.items())
VOTES = [("a", "ann", "cat"), ("a", "bo", "cat"), ("b", "ann", "dog"), ("b", "bo", "fox"), ("c", "bo", "dog")]


def lines(header, spell, votes=VOTES):
    return "\n".join([header, *(spell(*vote) for vote in votes)]) + "\n"


def by_row(spell):
    rows = ((name, text, [vote[1:] for vote in VOTES if vote[0] == name]) for name, text in TEXTS.items())
    return json.dumps([spell(number, *row) for number, row in enumerate(rows, 71)])


def label_studio(number, name, text, votes):
    def answer(label):
        return [{"from_name": "pet", "to_name": "text", "type": "choices", "value": {"choices": [label]}}]

    annotations = [{"completed_by": {"id": 1, "email": who}, "result": answer(label)} for who, label in votes]
    skipped = {"completed_by": 9, "was_cancelled": True, "result": answer("emu")}
    return {"id": number, "data": {"text": text}, "annotations": [*annotations, skipped], "predictions": []}


def argilla_flat(number, name, text, votes):
    who, labels = zip(*votes, ("cy", "emu"), strict=True)
    states = ["submitted"] * len(votes) + ["draft"]
    responses = {"pet.responses": labels, "pet.responses.users": who, "pet.responses.status": states}
    return {"id": name, "status": "completed", "text": text, "pet.suggestion": "emu", **responses}


def argilla_nested(number, name, text, votes):
    responses = {"pet": [{"value": label, "user_id": who} for who, label in votes]}
    return {"id": name, "fields": {"text": text}, "suggestions": {}, "responses": responses}


TURK = "HITId,WorkerId,AssignmentStatus,Input.text,"
FILES = {
    "long.csv": lines("id,annotator,label", "{},{},{}".format),
    "crowd-kit.tsv": lines("task\tworker\tlabel", "{}\t{}\t{}".format),
    "titled.csv": lines("Votes of May;batch 2\nRater;Item ID;Pet", "{1};{0};{2}".format),
    "wide.csv": "id,ann,bo\nc,NA,dog\na,cat,cat\nb,dog,fox\n",
    "wide-without-ids.csv": "ann,bo\ncat,cat\ndog,fox\n,dog\n",
    "numbered.csv": lines("row,annotator,label", lambda name, *rest: ",".join([str("abc".index(name)), *rest])),
    "mappings.json": by_row(lambda number, name, text, votes: {"id": name, "votes": dict(votes)}),
    "studio.json": by_row(label_studio),
    "studio.csv": lines(
        "annotation_id,annotator,id,lead_time,pet,text",
        lambda name, who, label: f"{ord(name)}{len(who)},{who},{ord(name)},{len(who)},{label},{TEXTS[name]}",
    ),
    "argilla-flat.json": by_row(argilla_flat),
    "argilla-nested.json": by_row(argilla_nested),
    "turk.csv": lines(
        TURK + "Answer.pet.label\nHa,cy,Rejected,it purrs,emu",
        lambda name, who, label: f"H{name},{who},Approved,{TEXTS[name]},{label}",
    ),
    "turk-form.csv": lines(
        TURK + "Answer.taskAnswers",
        lambda name, who, label: f'H{name},{who},Submitted,{TEXTS[name]},"[{{""pet"":{{""label"":""{label}""}}}}]"',
    ),
}


def listed(data):
    votes, names = data.poll.votes, data.poll.names
    parts = zip(votes.rows, votes.annotators, votes.values, strict=True)
    return sorted((data.ids[row], names[who], vote_text(data.labels, value)) for row, who, value in parts)


@pytest.fixture
def read(tmp_path):
    def read(votes, data=DATA, name="votes.csv", **settings):
        path = tmp_path / name
        if votes is not None:
            path.write_text(votes)
        (tmp_path / "data.csv").write_text(data or "")
        source = tmp_path / "data.csv" if data else path
        return load(str(source), DataSettings(votes=str(path), **settings), tmp_path, need_gold=True)

    return read


@pytest.mark.parametrize("name", FILES)
def test_each_form_gives_the_same_votes(read, name):
    assert listed(read(FILES[name], name=name)) == VOTES


def test_doccanos_archive_has_a_file_for_each_annotator(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        for who in ("ann", "bo"):
            given = {name: [label] for name, other, label in VOTES if other == who}
            rows = ({"id": ord(name), "text": text, "label": given.get(name, [])} for name, text in TEXTS.items())
            archive.writestr(f"{who}.jsonl", "\n".join(map(json.dumps, rows)))
    assert listed(read(None, name="export.zip")) == VOTES


def test_votes_need_no_data_and_bring_their_texts(read):
    alone = read(FILES["long.csv"], data=None)
    assert listed(alone) == VOTES
    assert [alone.labels.of_row(row) for row in (0, 2)] == ["cat", "dog"]
    assert read(FILES["studio.json"], data=None).look(1)[1] == [("text", "it barks")]


@pytest.mark.parametrize(
    "votes",
    [
        pd.DataFrame(VOTES, columns=["task", "worker", "label"]),
        pd.DataFrame({"bo": ["dog", "cat", "fox"], "ann": [None, "cat", "dog"]}, index=list("cab")),
        {"ann": ["cat", "dog", np.nan], "bo": ["cat", "fox", "dog"]},
    ],
)
def test_python_objects(votes):
    x = pd.DataFrame({"size": [1.0, 2.0, 3.0]}, index=list("abc"))
    assert listed(from_arrays(x, None, None, votes=read_votes(votes, DataSettings()))) == VOTES


def test_an_array_has_a_column_for_each_annotator():
    data = from_arrays(None, None, None, votes=read_votes(np.array([[0, np.nan], [2, 2], [-1, 1]]), DataSettings()))
    assert listed(data) == [("0", "0", "0"), ("1", "0", "2"), ("1", "1", "2"), ("2", "1", "1")]


def test_the_last_of_two_votes_counts_and_its_annotator_is_named(read):
    with console.collect_warnings() as warnings:
        data = read(lines("id,annotator,label", "{},{},{}".format, [("b", "bo", "cat"), *VOTES]))
    assert listed(data) == VOTES
    assert any("voted twice on a row: 'bo'" in warning for warning in warnings)


def test_an_annotator_who_is_spelled_two_ways_is_named(read):
    with console.collect_warnings() as warnings:
        read(FILES["long.csv"] + "c,Ann,cat\n")
    assert any("'ann', 'Ann'" in warning for warning in warnings)


def test_the_datas_labels_are_a_vote_unless_they_come_from_the_votes(read):
    def own_votes(labels):
        data = "id,size,label\n" + "".join(f"{a},{ord(a)},{b}\n" for a, b in zip("abcd", labels.split(), strict=True))
        return [vote[0] for vote in listed(read(FILES["long.csv"], data)) if vote[1] == "label"]

    assert own_votes("cat fox dog cat") == ["d"]
    assert own_votes("dog fox dog cat") == list("abcd")


def test_gold_is_no_vote_and_is_paired_with_the_votes(read):
    data = read(FILES["long.csv"], "id,size,label,gold\na,1,dog,1\nb,2,,0\nc,3,,0\n")
    assert listed(data) == VOTES
    assert (data.labels.of_row(0), data.labels.names[data.labels.before[0]]) == ("dog", "cat")


def test_numbers_and_tags(read):
    numbers = read("id;ann;bo\na;1,5;2,5\nb;3;\nc;;0,1\n", task="regression")
    assert numbers.labels.given.tolist() == [2, 3, 0.1]
    tags = read("id,annotator,label\na,ann,x\na,ann,y\na,bo,y\nb,bo,x\nb,ann,\n", task="multilabel")
    assert listed(tags) == [("a", "ann", "x|y"), ("a", "bo", "y"), ("b", "ann", "[]"), ("b", "bo", "x")]


@pytest.mark.parametrize(
    ("votes", "message"),
    [
        (FILES["long.csv"] + "z,ann,cat\n", r"votes.csv, row 7: this vote is on the id 'z', which the data lacks"),
        (FILES["long.csv"] + "c,,cat\n", r"row 7: this vote has no annotator"),
        (FILES["long.csv"] + 'c,ann,"[""cat"", ""dog""]"\n', r"row 7: .* is a list of tags"),
        ("id,annotator,label\n1,ann,cat\n2,bo,dog\n", r"No vote is on a row of the data"),
        ("id,annotator,label\n", r"holds no votes"),
        ("id,who,label\na,ann,cat\na,bo,dog\n", r"no column 'annotator'"),
        ("ann,bo\ncat,dog\n", r"has 1 rows and no ids, but the data has 3"),
        ("id,annotator,pet,mood\na,ann,cat,sad\na,bo,dog,glad\n", r"data.columns.label"),
        ("id,ann,bo,seen\na,cat,cat,May\nb,dog,fox,June\n", r"column 'seen' .* data.ignore=seen"),
        (None, r"do not exist"),
    ],
)
def test_bad_votes_are_refused_with_their_cause(read, votes, message):
    with pytest.raises(InputError, match=message):
        read(votes)

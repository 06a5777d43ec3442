import json
import unicodedata

import numpy as np
import pytest

from compactseg import InputError
from compactseg.formats.tables import read_label_table
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.sides import mirrored_classes

FSL = (
    '<?xml version="1.0" encoding="ISO-8859-1"?><atlas><header><type>{}</type></header>'
    '<data><label index="{}">Côte</label><label index="{}">no</label></data></atlas>'
)


def read(tmp_path, name, text, encoding="utf-8"):
    text = unicodedata.normalize("NFC", text) if encoding == "cp1252" else text
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_label_table(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("v2.json", '{"labels": {"background": 0, "no": 2035, "Côte": [2]}}'),
        ("v1.json", '{"labels": {"0": "background", "2": "Côte", "2035": "no"}}'),
        ("records.json", '[{"id": 2, "name": "Côte"}, {"id": 2035, "name": "no"}]'),
        ("a.yaml", "2: Côte\n2035: no\n"),
        ("b.YML", "labels:\n  Côte: 2\n  no: {id: 2035}\n"),
        ("a.csv", "id,name\r\n2,Côte\r\n2035,no\r\n"),
        ("excel.csv", 'sep=;\nMy labels;;\n;;\n Name ;Label ID;\n"Côte";2,0;\n;;\nno ;2035;\n'),
        ("pandas.csv", ",index,name\n0,2.0,Co\u0302te\n1,2035.0,no"),
        ("numpy.csv", "id,name\n2E+00,Côte\n2.035000e+03,no"),
        ("bare.csv", "# no titles\n2,Côte\r2035,no"),
        ("dseg.tsv", "index\tname\tabbreviation\tcolor\n2\tCôte\tC\t#ff0080\n2035\tno\tn/a\tn/a\n"),
        ("lut.txt", "#No. Label Name: R G B A\n\n2   Côte  255 0 128 0\n2035\tno 1 2 3 0\n"),
        ("snap.label", '# ITK-SnAP\n    2   255  0  128   1  1  1    "Côte"\n 2035 1 2 3 0.5 1 0 "no"\n'),
        ("plain.txt", "2 Côte\n2035 no\n"),
        ("mricron.nii.txt", "2 Côte 2001\r\n2035 no 2002\r\n\r\n"),
        ("fsl.xml", FSL.format("Label", 2, 2035)),
        ("maps.xml", FSL.format("Probabilistic", 1, 2034)),
        ("niivue.json", '{"R": [255, 1], "G": [0, 2], "B": [128, 3], "I": [2, 2035], "labels": ["Côte", "no"]}'),
    ],
)
def test_every_format_gives_the_same_table(tmp_path, name, text, encoding):
    table = read(tmp_path, name, text, encoding)
    assert (table.ids, table.names) == ([0, 2, 2035], ["background", "Côte", "no"])
    assert (table.colours[1] == (255, 0, 128)) == (name in ("dseg.tsv", "lut.txt", "snap.label", "niivue.json"))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "id,name,id,name\n1,a,3,c\n2,b,4,d", "several columns titled 'id' and 'name'"),
        ("a.csv", "No,Intensity,Name\n1,41,a\n2,17,b", "both 'no' and 'intensity' could be the id"),
        ("a.csv", "1;a\n2;b\nid;name\n3;c", "rows of the table stand above"),
        ("a.csv", "id,name,r,g,b\n1,a,0.5,0,1\n2,b,255,0,0", "line 2.*whole numbers from 0 to 255"),
        ("a.txt", "1 Rib 7\n2 Vertebra 3", "could be `id name`, or MRIcron's"),
        ("a.txt", "1 Liver 255 0 0\n2 Spleen 0 9 0", "line 1.*could be part of the name"),
        ("a.txt", "1 Rib 1 255 0 0 0\n2 Lobe 2 0 255 0 0", "line 1.*a name that ends in a number, or .*tissue"),
        ("a.csv", "2024;Atlas\n\n1;a\n2;b", "line 1.*could be a title, or the class 'Atlas'"),
        ("a.txt", "2024 Atlas\n1 a\n2 b", "line 1.*could be a title, or the class 'Atlas'"),
        ("a.csv", "id;name\n2.035;a", "line 2.*plain digits"),
        ("a.csv", "id,name\n6.14E+08,a", "line 2.*plain digits"),
        ("a.csv", "id,name\n1,a\n1,b", "both 'a' and 'b'"),
        ("a.csv", "id,name\n1,gyrus, left", "line 2.*quotes"),
        ("a.csv", 'id,name\n1,"a\n2,b\n3,c', "not closed"),
        ("a.csv", "id,name\n-1,a", "not between"),
        ("a.csv", "No.,Label,Name\n1,41,a", "could be the id"),
        ("a.csv", "", "no label table"),
        ("a.txt", "1 a 1 2 3 0\n2 b 1 2", "line 2"),
        ("a.json", '{"a": 1, "a": 2}', "twice"),
        ("a.yaml", "a: 1\na: 2", "twice"),
        ("a.xml", "<atlas><data>", "not valid XML"),
        ("a.json", '{"R": [0], "G": [0], "B": [0], "labels": ["a", "b"]}', "equally long"),
        ("a.json", '{"background": 0}', "no label beside"),
        ("a.json", '["liver", "spleen"]', "must start with 'background'"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read(tmp_path, name, text, "cp1252")


@pytest.mark.parametrize(
    ("text", "names", "colour"),
    [
        ("1 Rib 1 255 0 7 0\n2 Lobe 2 0 255 9 0", ["Rib 1", "Lobe 2"], (255, 0, 7)),
        ("1 Rib 1 255 0 0 3\n2 Lobe 2 0 255 0 1", ["Rib", "Lobe"], (1, 255, 0)),
    ],
)
def test_the_alpha_that_all_rows_share_tells_a_number_in_the_name_from_a_tissue(tmp_path, text, names, colour):
    table = read(tmp_path, "lut.txt", text)
    assert (table.names[1:], table.colours[1]) == (names, colour)


def test_an_fsl_atlas_may_be_in_the_encoding_that_it_declares(tmp_path):
    assert read(tmp_path, "a.xml", FSL.format("Label", 2, 3), "latin-1").names[1] == "Côte"


def test_regions_are_kept_and_the_ids_beneath_them_become_labels(tmp_path):
    table = read(tmp_path, "a.json", '{"labels": {"background": 0, "whole": [1, 2, 3], "core": [2, 3], "rim": 3}}')
    assert table.names == ["background", "whole (1)", "core (2)", "rim"]
    assert table.regions == (("whole", (1, 2, 3)), ("core", (2, 3)))


def test_the_class_limit_is_65536(tmp_path):
    assert len(read(tmp_path, "a.json", json.dumps({f"n{i}": i for i in range(2**16)}))) == 2**16
    with pytest.raises(InputError, match="the limit is 65,536"):
        read(tmp_path, "a.json", json.dumps({f"n{i}": i for i in range(2**16 + 1)}))


@pytest.mark.parametrize("repeats", [1, 2**15])
def test_ids_map_to_classes(repeats):
    table = LabelTable(LabelTable.unnamed([2, 300, 614454277], "test").labels, ignore=9)
    assert table.classes(np.tile([0, 300, 9, 2, 5], repeats))[-5:].tolist() == [0, 2, -1, 1, 0]
    assert table.classes(np.array([614454277, 2**32 - 1], np.uint32)).tolist() == [3, 0]


@pytest.mark.parametrize(
    ("names", "partners"),
    [
        (["background", "Left-Putamen", "Brain Stem", "Right-Putamen"], [0, 3, 2, 1]),
        (["bg", "ctx-lh-insula", "ctx-rh-insula", "Hip_L", "Hip_R", "LeftEye", "RightEye"], [0, 2, 1, 4, 3, 6, 5]),
        (["bg", "kidney_left", "kidney_right", "lung_middle_lobe_right"], None),
        (["bg", "label 1", "cleft"], None),
        (["bg", "left a", "left a", "right a"], None),
        (["bg", "Parotid_L", "Lt_Eye", "Rt_Eye", "Parotid_R", "LLens", "RLens"], [0, 4, 3, 2, 1, 6, 5]),
        (["bg", "Right LOrG lateral orbital gyrus", "Left LOrG lateral orbital gyrus", "LOrG"], [0, 2, 1, 3]),
        (["bg", "myocardium", "left ventricle", "right ventricle"], None),
        (["bg", "heart_atrium_left", "heart_atrium_right"], None),
        (["bg", "Left Lateral Ventricle", "Right Lateral Ventricle"], [0, 2, 1]),
    ],
)
def test_sides_pair_up_or_nothing_is_mirrored(names, partners):
    assert mirrored_classes(names) == partners


@pytest.mark.parametrize(
    "text",
    [
        'id,name\n1,one\n# 5,"old\n2,two\n3,three\n4,four\n',
        'id,"name\n1,one\n2,two\n3,three\n4,four\n',
        'id,name,"note\n1,"one"\n2,two\n3,three\n4,four\n',
        '"My labels\nid\tname\n1\tone\n2\ttwo\n3\tthree\n4\t"four"\n',
        '"label\nid",name\n1,one\n2,two\n3,"three\n"\n4,four',
    ],
)
def test_a_quotation_mark_that_a_comment_or_a_title_leaves_open_hides_no_label(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert read_label_table(tmp_path / "a.csv").names[1:] == ["one", "two", "three", "four"]


def test_a_row_that_leaves_a_quotation_mark_open_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text('id,name\n1,one\n2,"two\n3,three\n4,four\n')
    with pytest.raises(InputError, match="a quotation mark is not closed"):
        read_label_table(tmp_path / "a.csv")


def test_aliases_are_read_unless_they_are_endless(tmp_path):
    (tmp_path / "a.yaml").write_text("labels: {one: &first 1, two: 2, both: [*first, 2]}")
    assert read_label_table(tmp_path / "a.yaml").regions[0].ids == (1, 2)
    doubled = [f"n{n + 1}: &n{n + 1} [*n{n}, *n{n}]" for n in range(60)]
    (tmp_path / "a.yaml").write_text("\n".join(["n0: &n0 [1]", *doubled, "labels: {one: *n60}"]))
    with pytest.raises(InputError, match="a.yaml.*aliases"):
        read_label_table(tmp_path / "a.yaml")


RIBS = ["Rib 1", "Rib 2"]


@pytest.mark.parametrize(
    ("name", "text", "names"),
    [
        ("a.txt", "1 Rib 1\n2 Rib 2", RIBS),
        ("a.txt", "1\tRib 1\n2\tRib 2", RIBS),
        ("a.txt", "1 Rib 1 255 0 0 0\n2 Rib 2 0 255 0 0", RIBS),
        ("a.txt", "My atlas\n\n1 Left lower\n2 Gyrus, right", ["Left lower", "Gyrus, right"]),
        ("a.csv", "No,Label number,Name\n1,2,Rib 2\n2,1,Rib 1", RIBS),
        ("a.csv", "2024;Atlas\n\nid;name\n1;Rib 1\n2;Rib 2", RIBS),
        ("a.csv", "id;name\r\n1;Großhirn\r\n2;Brücke\r\n", ["Großhirn", "Brücke"]),
        ("a.csv", "ROI Label,ROI Name,R,A,S\n1,Rib 1,-21,-40,1\n2,Rib 2,-22,-40,2", RIBS),
    ],
)
def test_a_table_as_people_type_it_gives_their_names(tmp_path, name, text, names):
    table = read(tmp_path, name, text, "cp1252")
    assert (table.ids, table.names[1:]) == ([0, 1, 2], names)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "id,name,r,g,b\n1,a,1.0,0.2,0.0\n2,b,1,1,0"),
        ("a.csv", "id;name;red;green;blue\n1;a;1;0,2;0\n2;b;1;1;0"),
        ("a.json", '[{"id": 1, "name": "a", "color": [1, 0.2, 0]}, {"id": 2, "name": "b", "color": [1.0, 1.0, 0.0]}]'),
    ],
)
def test_colours_may_run_from_0_to_1(tmp_path, name, text):
    assert [each.colour for each in read(tmp_path, name, text).labels[1:]] == [(255, 51, 0), (255, 255, 0)]


def test_a_missing_value_is_no_group_and_a_group_may_be_spelt_in_any_case_or_form(tmp_path):
    text = "index\tname\tgroups\n1\ta\tHöhle\n2\tb\tHO\u0308HLE\n3\tc\tn/a\n4\td\tNA"
    assert read(tmp_path, "a.tsv", text).regions == (("Höhle", (1, 2)),)

"""Label files and participant tables."""

import contextlib

import pytest

from civa_jax import CivaWarning, InputError
from civa_jax.fmri.inputs.labels import read_labels
from civa_jax.fmri.inputs.participants import read_design
from civa_jax.notes import Notes

PEOPLE = ["sub-0050772", "sub-0050773", "sub-0050774", "sub-0050775", "sub-0050776"]
TABLE = (
    "participant_id,group,age\n"
    "sub-0050776,témoin,30.5\nsub-0050772,patient,21.5\nsub-0050773,témoin,40\n"
    "sub-0050774,patient,33.25\nsub-0050775,témoin,19\n"
)


@pytest.fixture
def design(tmp_path):
    def read(text, encoding="utf-8", people=PEOPLE, contrast=None, covariates=("age",)):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_design(
            tmp_path / "table.csv",
            dict.fromkeys(people, ()),
            "group",
            contrast,
            covariates,
            Notes(),
        )

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((TABLE, each) for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        (TABLE.replace(",", "\t"), "utf-8"),
        (TABLE.replace(",", "  "), "utf-8"),
        (TABLE.replace(",", ";").replace(".", ","), "cp1252"),
        (TABLE.replace("\n", "\r"), "utf-8"),
        (TABLE.replace("\n", "\r\n,,\r\n\r\n"), "utf-8"),
        ("Our study, wave 2\n\n" + TABLE, "utf-8"),
        ("sep=,\n" + TABLE.replace(",", " , "), "utf-8"),
        (TABLE.replace("participant_id,group,age", "Subject ID,GROUP,Age"), "utf-8"),
        (
            TABLE.replace("sub-00", "")
            .replace("2,patient", "2,Patient")
            .replace("Patient", "patient "),
            "utf-8",
        ),
        (TABLE.replace("sub-", "SUB-") + "sub-9,patient,3\n", "utf-8"),
    ],
)
def test_a_table_saved_any_way_gives_the_same_design(design, text, encoding):
    guessed = pytest.warns(CivaWarning, match="Windows-1252.*témoin")
    with guessed if encoding == "cp1252" else contextlib.nullcontext():
        found = design(text, encoding)
    assert found.contrast == ("patient", "témoin")
    assert found.groups.to_dict() == dict(
        zip(PEOPLE, ["patient", "témoin"] * 2 + ["témoin"], strict=True)
    )
    assert found.covariates["age"].tolist() == [21.5, 40, 33.25, 19, 30.5]


def test_groups_ignore_case_and_a_missing_value_is_reported(design):
    with pytest.warns(CivaWarning, match="Left out.*sub-0050776"):
        found = design(
            TABLE.replace("6,témoin", "6,n/a").replace("4,patient", "4,PATIENT"), covariates=()
        )
    assert sorted(found.groups.value_counts()) == [2, 2]


def test_two_of_three_groups_are_named(design):
    three = TABLE.replace("6,témoin", "6,other")
    with pytest.raises(InputError, match="3 group.*--contrast"):
        design(three)
    found = design(three, contrast=["Témoin", "patient"])
    assert (found.contrast, len(found.groups)) == (("témoin", "patient"), 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("group", "arm"), "no column 'group'.*arm"),
        (TABLE.replace("0050773", "0060773"), "no row for sub-0050773.*sub-0060773"),
        (TABLE + "50772,témoin,3\n", "ambiguous for sub-0050772"),
        (TABLE.replace("4,patient", "4,témoin"), r"'patient' has only 1 .*sub-0050772"),
        (TABLE.replace("30.5", "30,5"), "more cells than the header"),
        (TABLE.replace("30.5", "thirty"), "mixes numbers and text such as 'thirty'"),
        (TABLE.replace(",", ";").replace("30.5", "1,234"), "decimals or thousands"),
        ("\n".join(f"{row},{row.split(',')[1]}" for row in TABLE.split()), "two columns"),
        ("PK\x03\x04 spreadsheet", "not a text file"),
    ],
)
def test_a_faulty_table_is_refused_by_name(design, text, message):
    with pytest.raises(InputError, match=message):
        design(text)


def test_one_row_never_serves_two_people(design):
    with pytest.raises(InputError, match="matches both sub-0050772 and sub-50772"):
        design(TABLE, people=[*PEOPLE, "sub-50772"])


@pytest.mark.parametrize(
    ("text", "names", "domains"),
    [
        ("B, 2\r\nA 1 3", ["A_01", "B_02", "A_03"], ["A", "B", "A"]),
        ("GM:VI-OT 1, 3\nWM:X, 2", ["GM:VI-OT_01", "WM:X_02", "GM:VI-OT_03"], None),
        ("Visual 2, 1, 2\nMotor, 3", ["Visual 2_01", "Visual 2_02", "Motor_03"], None),
        ("3\n1\n", ["network_03", "network_01"], ["", ""]),
        ("Visual 1\nVisual 2\nMotor 1\n", ["Visual 1", "Visual 2", "Motor 1"], [""] * 3),
        ("DMN\nDMN\nV1", ["DMN", "DMN_2", "V1"], None),
        ("name\nleft, upper\nb\nc", ["left, upper", "b", "c"], None),
        ("Domain;Name\nx;a\ny;b\nx;c", ["a", "b", "c"], ["x", "y", "x"]),
        (
            "name,domain\na,Visual\nb,motor\nc,VISUAL",
            ["a", "b", "c"],
            ["Visual", "motor", "Visual"],
        ),
        ("Vis, 1\nMot, 2\nvis, 3", ["Vis_01", "Mot_02", "Vis_03"], ["Vis", "Mot", "Vis"]),
        ("index\tname\n2\tb\n3\tc\n1\ta", ["a", "b", "c"], None),
        ("name,index\nb,1\nc,2\na,0", ["a", "b", "c"], None),
    ],
)
def test_label_files(tmp_path, text, names, domains):
    (tmp_path / "labels.txt").write_text(text)
    labels = read_labels(tmp_path / "labels.txt", 3)
    assert labels.names == names
    assert domains is None or labels.domains == domains


@pytest.mark.parametrize("text", ["A, 1, 2, 4", "A, 1, 2", "A, 1, 2\nB, 2, 3", "a\nb", "0\n1"])
def test_labels_that_do_not_fit(tmp_path, text):
    (tmp_path / "labels.txt").write_text(text)
    with pytest.raises(InputError, match=r"labels\.txt do not fit"):
        read_labels(tmp_path / "labels.txt", 3)


@pytest.mark.parametrize(
    ("pattern", "n_maps", "count", "index", "name"),
    [
        ("*PET*", 93, 93, 18, "GM:VI-OT_19"),
        ("*PET*", 93, 93, 39, "GM:SC-ET_40"),
        ("*SPECT*", 68, 68, 67, "VI-OT_68"),
        ("*2.2*", 105, 105, 104, "TN-SA_105"),
        ("*aging*", 100, 56, 6, "network_098"),
        ("RSN*", 28, 28, 3, "Basal Ganglia_04"),
    ],
)
def test_gifts_label_files(shared, pattern, n_maps, count, index, name):
    labels = read_labels(next((shared / "labels").glob(pattern)), n_maps)
    assert (len(labels.maps), labels.names[index]) == (count, name)

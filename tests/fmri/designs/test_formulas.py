"""Any design, against statsmodels, and formulas that must be refused."""

import itertools
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.oneway import anova_oneway

from civa_jax import CivaWarning, InputError, fmri
from civa_jax.cli.main import main
from experiments.beyond_the_paper.error_rates import design_rates
from tests.fmri.cohort import IDS, image, maps_as_tested, save, simulate
from tests.fmri.designs.test_designs import NAMES, matrices_of, stored, z_of


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"group": rng.permutation([*"a" * 10, *"b" * 15, *"c" * 25])})
    people["age"], people["site"] = (
        rng.uniform(20, 70, 50),
        rng.permutation(np.resize([1, 2, 3], 50)),
    )
    people["sex"] = rng.permutation(np.resize([*"fm"], 50))
    noise = rng.standard_normal(50) * np.where(people["group"] == "a", 3, 1)
    return people.assign(y=noise + 0.03 * people["age"] * (people["group"] == "b"))


@pytest.mark.parametrize(
    ("design", "test", "without"),
    [
        ("group", None, "1"),
        ("group * age + C(site)", "age:group", "group + age + C(site)"),
        ("group * age + C(site)", "site", "group * age"),
        ("(group + sex + age)**2", "group:sex", "(group + sex) * age"),
        ("age + group:age", "group:age", "age"),  # centring age would change this model
        ("group / age", "group:age", "group"),
        ("sex + np.log(age)", "log(age)", "sex"),
        ("sex + age + I(age**2)", "I(age**2)", "sex + age"),
        ("sex * bs(age, df=4)", "sex:bs(age, df=4)", "sex + bs(age, df=4)"),
    ],
)
def test_a_pooled_test_is_statsmodels_comparison_of_two_models(table, design, test, without):
    found = fmri.design_test(table["y"], table, design, test, pooled=True)
    whole, rest = (smf.ols(f"y ~ {each}", table).fit() for each in (design, without))
    expected = *whole.compare_f_test(rest), whole.df_resid
    np.testing.assert_allclose([found.F, found.p, found.df_term, found.df], expected, rtol=1e-7)
    assert (found.t is None) == (found.df_term > 1)


def test_a_main_effect_is_at_the_average_of_what_it_interacts_with(table):
    fit = smf.ols("y ~ C(group, Sum) * center(age)", table).fit()
    moved = table.assign(age=table["age"] + 1000, group=table["group"].replace("a", "z"))
    found = [
        fmri.design_test(table["y"], moved, "group * age", term, pooled=True).F
        for term in ("1", "group", "age", "group:age")
    ]
    np.testing.assert_allclose(found, anova_lm(fit, typ=3)["F"].iloc[:4], rtol=1e-7)
    curved = fmri.design_test(table["y"], table, "poly(age, 2)", pooled=True)
    np.testing.assert_allclose(curved.F, smf.ols("y ~ age + I(age**2)", table).fit().fvalue)


@settings(max_examples=15)
@given(st.integers(0, 2**31), st.lists(st.integers(2, 9), min_size=2, max_size=5))
def test_groups_alone_are_welchs_analysis_of_variance(seed, sizes):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(range(len(sizes)), sizes))
    values = 1e3 + rng.standard_normal((len(codes), 2)) * (1 + codes[:, None])
    found = fmri.design_test(values, {"arm": codes}, "C(arm)")
    theirs = [anova_oneway(column, codes, use_var="unequal") for column in values.T]
    expected = [(each.statistic, each.pvalue, each.df_denom) for each in theirs]
    np.testing.assert_allclose(np.transpose([found.F, found.p, found.df]), expected, rtol=1e-6)


def test_an_interaction_compares_slopes_that_each_have_their_own_error(table):
    fits = [smf.ols("y ~ age", own).fit() for _, own in table.groupby("sex")]
    change = fits[0].params["age"] - fits[1].params["age"]
    codings = (table, 1), (table.assign(sex=1 * (table["sex"] == "m")), -1)
    for (people, sign), error in itertools.product(codings, ("bse", "HC2_se")):
        found = fmri.design_test(
            table["y"], people, "sex * age", "sex:age", corrections=error != "bse"
        )
        errors = [getattr(fit, error)["age"] for fit in fits]
        np.testing.assert_allclose(found.t, sign * change / np.hypot(*errors))


def test_the_order_of_terms_changes_no_test(table):
    terms = "group", "sex", "group:age", "age:sex"
    whole = fmri.design_test(table["y"], table, "(group + sex) * age", "group:age")
    for order in itertools.permutations(terms):
        found = fmri.design_test(table["y"], table, " + ".join(order), "group:age")
        np.testing.assert_allclose([found.F, found.df], [whole.F, whole.df])


@pytest.mark.parametrize(
    ("design", "test"),
    [("sex * age + sex:group", "age"), ("sex / age", "sex:age"), ("sex * age", "age")],
)
@pytest.mark.parametrize("codes", [(1, 2), (0, 1)])
def test_two_numbers_are_two_groups(table, design, test, codes):
    table = table[7:]  # so that the groups differ in size
    coded = table.assign(sex=table["sex"].map(dict(zip("fm", codes, strict=True))))
    named, numbered = (fmri.design_test(table["y"], each, design, test) for each in (table, coded))
    np.testing.assert_allclose([numbered.F, numbered.df], [named.F, named.df])


def test_a_measure_that_only_one_group_has_keeps_its_one_slope(table):
    people = table.assign(ill=1 * (table["sex"] == "f"), dose=table["age"] * (table["sex"] == "f"))
    with pytest.warns(CivaWarning, match="two numbers was taken as a number"):
        found = fmri.design_test(table["y"], people, "ill + ill:dose", "ill:dose", pooled=True)
    np.testing.assert_allclose(found.t, smf.ols("y ~ ill + dose", people).fit().tvalues["dose"])


def test_sites_within_groups_count_alike_however_many_each_has(table):
    site = table["sex"] + np.where(table["sex"] == "f", table["site"], table["site"] > 1).astype(
        str
    )
    people = table.assign(site=site)
    fit = smf.ols("y ~ 0 + site", people).fit()
    contrast = [1 / 3] * 3 + [-1 / 2] * 2
    found = fmri.design_test(table["y"], people, "sex / site", "sex", pooled=True)
    np.testing.assert_allclose(found.t, fit.t_test(contrast).tvalue.item())
    found = fmri.design_test(table["y"], people, "sex / site", "sex:site", pooled=True)
    np.testing.assert_allclose(found.F, fit.compare_f_test(smf.ols("y ~ sex", people).fit())[0])
    with pytest.raises(InputError, match="Each level of site lies within one of sex.*'sex / site'"):
        fmri.design_test(table["y"], people, "sex + site", "sex")
    with pytest.raises(InputError, match="nested"):
        fmri.design_test(
            table["y"], people.assign(sex=1 + (table["sex"] == "f")), "sex + site", "sex"
        )


def test_a_hyphen_is_part_of_a_name_that_is_a_column(table):
    people = table.assign(**{"age-sex": np.sin(np.arange(50))})
    found = fmri.design_test(table["y"], people, "sex * age + age-sex", "age-sex")
    assert found.t == fmri.design_test(table["y"], people, "sex * age + `age-sex`", "`age-sex`").t
    found = fmri.design_test(table["y"], table, "group*age-group:age", "age")
    assert found.t == fmri.design_test(table["y"], table, "group + age", "age").t


def test_the_shorthands_are_designs(table):
    z = 0.1 * np.random.default_rng(1).standard_normal((50, 6))
    matrices, same = matrices_of(z), ["t", "p", "q", "df", "p_fwe"]
    options = {"covariates": table[["age", "group"]], "permutations": 50}
    found = fmri.fnc_design(matrices, table, NAMES, "age + sex + group", "sex", permutations=50)
    assert [*found.columns] == ["a", "b", "F", "t", "p", "q", "df_term", "df", "p_fwe"]
    expected = fmri.fnc_difference(matrices, table["sex"], NAMES, **options)
    pd.testing.assert_frame_equal(found[same], expected[same])


def test_the_family_wise_p_of_an_f_is_scipys_exact_one():
    z, rows = np.random.default_rng(0).standard_normal((7, 3)), np.arange(7)
    z[:2, 0] += 3
    found = fmri.design_test(z, {"arm": [*"aabbccc"]}, "arm", pooled=True, permutations=20_000)
    null = stats.permutation_test(
        np.split(rows, [2, 4]),
        lambda *groups: stats.f_oneway(*(z[own] for own in groups)).statistic.max(),
        n_resamples=np.inf,
    ).null_distribution
    exact = (null[:, None] >= found.F * (1 - 1e-9)).mean(axis=0)
    np.testing.assert_allclose(found.p_fwe, exact, atol=0.012)


def test_measures_that_do_not_vary_have_no_nan():
    arms = {"arm": [*"aaabbbccc"]}
    values = np.array([[7.0] * 9, [0, 0, 0, 0, 0, 0, 1, 2, 4], [0, 0, 0, 1, 1, 1, 2, 2, 2]]).T
    found = fmri.design_test(values, arms, "arm", permutations=20)
    assert found.p[0] == found.p_fwe[0] == 1
    assert 0.05 < found.p[1] < 1
    assert found.p[2] < 1e-9
    with pytest.warns(CivaWarning, match="fit the group 'd' exactly"):
        fmri.design_test(range(9), {"arm": [*"aaabbbccd"]}, "arm")


def test_many_small_groups_are_warned_of():
    with pytest.warns(CivaWarning, match="each of 10 small groups"):
        fmri.design_test(np.arange(40) ** 2, {"site": np.arange(40) % 10}, "C(site)")


@pytest.mark.parametrize(
    ("design", "test", "message"),
    [
        ("group + age + twice", "group", "singular: 'twice' follows from 'age', so"),
        ("group + sex + both + age", "age", "singular: 'both' follows from 'group', 'sex', so"),
        ("group * ward", "group", "singular: 'group:ward' follows from .*too few people"),
        ("group + same", "group", "'same' is constant"),
        ("group + person", "group", "With 'person' the design has 52 parameters for 50 people"),
        ("group + age", None, "needs test TERM. Its terms are group, age"),
        ("group + age", "group:age", "not one term"),
        ("group * age", "group + age", "not one term"),
        ("group + height", "group", "one column called 'height'"),
        ("y ~ group", "group", "only the right-hand side"),
        ("group + (1 + age | site)", "group", "no random slope"),
        ("group + (1|site) + (1|sex)", "group", "one random intercept"),
        ("group * (1|site)", "group", "random effect that is not supported"),
        ("group + (1|group)", "group", "too few, or too small"),
        ("group + (1|same)", "group", "'same' has one level"),
        ("group + age + age-onset", "group", "age-onset, which is no column"),
        ("age + [sex)", "age", "cannot be read"),
        ("0 + group", "group", "no intercept"),
        ("age + age**2", "age", r"poly\(x, 2\)"),
        ("(age + sex)**999999999", "age", "too many interactions"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "a", "too many interactions"),
        ("log(y)", None, "goes down to -"),
        ("log(sex)", None, "needs numbers"),
        ("poly(site, 3)", None, "needs over 3 different values"),
        (" ", None, "is no formula"),
    ],
)
def test_a_faulty_design_is_refused_by_name(table, design, test, message):
    people = table.assign(twice=2 * table["age"] + 1, same=3, person=[*map(str, range(50))])
    people["both"] = (table["group"] == "a") + 2.0 * (table["sex"] == "f")
    people["ward"] = np.where((table["group"] != "a") & (table["sex"] == "f"), "x", "y")
    with pytest.raises(InputError, match=message):
        fmri.design_test(table["y"], people, design, test)


@pytest.mark.parametrize(
    "code",
    [
        "open({!r}, 'w')",
        "{{open({!r}, 'w')}}",
        "log(open({!r}, 'w'))",
        "C(age, open({!r}, 'w'))",
        "I(age ** len(open({!r}, 'w').name))",
        "`open({!r}, 'w')`",
        "age.to_csv({!r})",
    ],
)
def test_a_formula_runs_no_code(table, code, tmp_path):
    text = code.format(str(tmp_path / "made"))
    for design, test in ((f"age + {text}", "age"), ("age", text)):
        with pytest.raises(InputError):
            fmri.design_test(table["y"], table, design, test)
    assert not (tmp_path / "made").exists()


def test_a_columns_name_and_levels_are_only_text(table):
    name = "raise SystemExit(1) {x0}: é"
    people = table.assign(**{name: table["group"].map("exit({!r})".format)})
    found = fmri.design_test(table["y"], people, f"`{name}` * age", f"`{name}`:age")
    assert found.p == fmri.design_test(table["y"], table, "group * age", "group:age").p


def test_the_command_tests_a_design_and_keeps_it(clean, tmp_path, capsys):
    folder, arms = shutil.copytree(clean.folder, tmp_path / "study"), np.array([*"xxyyzz"])
    pd.DataFrame({"id": IDS, "<b>Arm": arms}).to_csv(path := tmp_path / "p.csv", index=False)
    flags = ["--design", "`<b>arm`", "--participants", str(path), "--permutations", "99"]
    assert main(["report", str(folder), "--no-group", "--pooled", *flags]) == 0
    assert "<b>arm in `<b>arm` (6): " in capsys.readouterr().out
    study = fmri.load_study(folder)
    for found, read in ((study.fnc_design["F"], z_of), (stored(study, "design_f"), maps_as_tested)):
        values = read(study, IDS)
        expected = stats.f_oneway(*(values[arms == arm] for arm in "xyz")).statistic
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
    assert "t" not in study.fnc_design
    assert not list(folder.glob("group/design_t*"))
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "by F (2 columns), with one variance for all" in page
    assert "<b>arm" not in page

    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    summary["analysis"]["settings"]["design"] = f"open({str(tmp_path / 'made')!r}, 'w')"
    (folder / "summary.json").write_text(json.dumps(summary), encoding="utf-8")
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="runs no code"):
        fmri.report_study(folder)
    assert not (tmp_path / "made").exists()
    assert {path: path.read_bytes() for path in before} == before


def test_a_design_of_two_groups_gives_the_files_of_its_shorthand(clean, tmp_path, no_figures):
    folder = shutil.copytree(clean.folder, tmp_path / "study")
    study = fmri.report_study(folder, design="Group", test="group")
    pd.testing.assert_series_equal(study.fnc_design["t"], clean.fnc_difference["t"])
    np.testing.assert_array_equal(stored(study, "design_t"), stored(study, "difference_t"))
    study = fmri.report_study(folder, design=None)
    assert (study.fnc_design, list(folder.glob("group/design*"))) == (None, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test": "age"}, "Add --design"),
        ({"design": "age", "covariates": ["group"]}, "Add them to the --design"),
        ({"design": "1"}, "names no column"),
        ({"design": "age + height", "test": "age"}, "no column 'height'"),
        ({"design": "group * C(age)", "test": "group"}, "parameters for 6 people"),
    ],
)
def test_a_design_is_refused_before_the_fit(options, message, cohort, clean, tmp_path):
    options = cohort.options(participants=clean.analysis_record.settings.participants, **options)
    with pytest.raises(InputError, match=message):
        fmri.dry_run(out=tmp_path / "out", **options)


@pytest.mark.example
def test_with_paired_the_design_is_of_each_persons_change(cohort, tmp_path, no_figures):
    arms = np.array([*"ababab"])
    visits = [(person, session) for session in ("pre", "post") for person in range(7)][:-1]
    scans = [
        save(image(simulate(seed)[0]), tmp_path / f"sub-{person}_ses-{session}_bold.nii")
        for seed, (person, session) in enumerate(visits)
    ]
    table = pd.DataFrame({"participant_id": [f"sub-{k}" for k in range(7)], "arm": [*arms, "a"]})
    table[::-1].to_csv(path := tmp_path / "people.csv", index=False)
    options = cohort.options(scans=scans, participants=path, design="arm", paired=["post", "pre"])
    study = fmri.fit_study(out=tmp_path / "out", **options)
    for found, read in ((study.fnc_design["t"], z_of), (stored(study, "design_t"), maps_as_tested)):
        post, pre = (read(study, [f"sub-{k}_ses-{s}" for k in range(6)]) for s in ("post", "pre"))
        changes = [(post - pre)[arms == arm] for arm in "ab"]
        expected = stats.ttest_ind(*changes, equal_var=False).statistic
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
    assert fmri.report_study(study, paired=None).analysis_record.design_test.sizes == [7]


@pytest.mark.example
@pytest.mark.parametrize("term", ["group", "group:age"])
def test_three_groups_of_unequal_spread_keep_the_error_rate(term):
    rates = design_rates("group * age + site", term, 2, False, 300)
    high = stats.binom.ppf(0.999, 300, 0.05) / 300
    assert 0.04 < rates["p"] < 0.06
    assert 0 < rates["any_p_fwe"] <= high

"""Names and labels that say which code is the event."""

import pytest
from inputs.cohorts import assert_noted, assert_same, cohort, refused, table

REVERSED = table(event=1 - table()["event"])


def named(name, frame):
    return {"data": frame.rename(columns={"event": name}), "event": name}


@pytest.mark.parametrize(
    "name",
    [
        *("Censoring flag", "dfsCensored", "AVAL_CNSR", "OSCNSR", "stillAlive", "isalive"),
        *("survivor", "event_free", "no_event", "event_censored", "lost_to_follow_up"),
        *("zensiert", "censuré", "censurado", "überlebt", "vivo", "жив", "删失"),
    ],
)
def test_a_name_that_says_no_event_is_doubted_until_the_value_is_named(name):
    refused(f"In column {name!r}, 1 would be read as an event", **named(name, REVERSED))
    found = cohort(**named(name, REVERSED), event_value=0)
    assert_same(found)
    assert found.notes == ()


@pytest.mark.parametrize(
    "name",
    [
        *("uncensored", "not_censored", "isUncensored", "non-censored", "not alive", "unzensiert"),
        *("survival_status", "event_free_survival", "death_censored_graft_failure", "sensor"),
        *("dead_or_censored", "non_cancer_death", "non_relapse_mortality", "follow_up_status"),
        *("graft_lost", "delivery", "cens", "status (1=dead, 0=alive)"),
    ],
)
def test_other_names_are_silent(name):
    found = cohort(**named(name, table()))
    assert_same(found)
    assert found.notes == ()


def test_words_in_the_cells_outweigh_the_name():
    found = cohort(**named("alive", table(event=table()["event"].map({0: "alive", 1: "dead"}))))
    assert found.notes == ()
    assert found.read_as["Event"] == "alive = 'dead'; censored: 'alive'"


def test_a_key_in_the_header_is_followed():
    assert_same(cohort(**named("status (0=dead, 1=alive)", REVERSED)))


@pytest.fixture
def labelled(tmp_path):
    pytest.importorskip("pyreadstat")

    def save(frame, labels, **options):
        frame.to_stata(tmp_path / "a.dta", value_labels=labels and {"event": labels}, **options)
        return tmp_path / "a.dta"

    return save


@pytest.mark.parametrize(
    ("event", "other"),
    [("Died of disease", "Still living"), ("verstorben", "lebt"), ("Relapse", "No relapse")],
)
def test_labels_against_the_usual_codes_are_followed_aloud(labelled, event, other):
    path = labelled(REVERSED, {0: event, 1: other})
    found = cohort(path)
    assert_same(found)
    assert_noted(found, f"0 ({event}) was read as an event")
    assert found.read_as["Event"] == f"event = 0 ({event}); censored: 1 ({other})"
    assert cohort(path, event_value=event).notes == ()
    agreeing = cohort(labelled(table(), {1: event, 0: other}))
    assert_same(agreeing)
    assert agreeing.notes == ()


@pytest.mark.parametrize("labels", [{0: "kuollut", 1: "elossa"}, {0: "Dead"}, {1: "Censored"}])
def test_labels_that_do_not_settle_it_are_shown(labelled, labels):
    path = labelled(REVERSED, labels)
    if len(labels) == 2:  # in a language that we cannot read
        assert_noted(cohort(path), "was read as an event, by the usual codes")
    else:
        refused("by the usual codes, which the labels contradict", path)
    found = cohort(path, event_value=0)
    assert_same(found)
    assert found.notes == ()


def test_a_columns_own_label_counts_as_its_name(labelled):
    path = labelled(REVERSED, None, variable_labels={"event": "Patient censored?"})
    refused("the name suggests the opposite", path)


def test_yes_and_no_say_nothing_against_the_name(labelled):
    path = labelled(REVERSED, {0: "Nein", 1: "Ja"}, variable_labels={"event": "Zensiert"})
    refused("1 (Ja) would be read as an event, though the name", path)


def test_several_causes_are_asked_about_with_their_labels(labelled):
    frame = table(event=lambda d: d.index % 3)
    path = labelled(frame, {0: "Alive", 1: "Died of cancer", 2: "Died otherwise"})
    refused("1 (Died of cancer) and 2 (Died otherwise), so it is not clear", path)

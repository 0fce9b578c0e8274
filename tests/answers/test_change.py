import numpy as np
import pytest
from rooms import WORKDAY, Estimate, daily, one_room, room_log

import seqcal

THURSDAY = "2026-03-05"


def room(before, after, *, hour=72, crowd=1, **options):
    readings, _ = room_log(
        lambda h: WORKDAY(h) * np.where(h < hour, 1, crowd),
        lambda h: np.where(h < hour, before, after),
        hours=(0, 144),
    )
    result = seqcal.fit(one_room(), readings, **options)
    return result.answers()["rooms"]["room"], " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("after", "crowd", "result"), [(2, 1, "better"), (0.5, 2, "worse"), (1, 2, "unclear")]
)
def test_a_stated_change_is_measured_whatever_the_crowd_did(after, crowd, result):
    change = room(1.0, after, crowd=crowd, change=THURSDAY)[0]["change"]
    assert Estimate(**change["air_changes_ratio"]).holds(after)
    assert change["result"] == result
    assert (change["probability_better"] > 0.975) == (result == "better")


@pytest.mark.parametrize("hour", [72, 72 + 11])
def test_a_lasting_change_is_found_and_the_verdict_is_of_the_time_since(hour):
    found, text = room(0.5, 3.2, hour=hour)
    change = found["change"]
    assert THURSDAY <= change["time"][:10] <= "2026-03-06"
    assert [change[side]["verdict"]["result"] for side in ("before", "after")] == ["fails", "meets"]
    assert Estimate(**change["after"]["in_use"]["air_changes"]).holds(3.2)
    assert found["verdict"] == change["after"]["verdict"]
    assert found["co2_peak"] == change["before"]["co2_peak"]
    assert "changed for good" in text


def test_a_larger_crowd_is_no_lasting_change():
    assert room(1.0, 1.0, crowd=3)[0]["change"] is None


def test_a_change_outside_the_log_is_refused():
    with pytest.raises(seqcal.InputError, match="the readings run from 2026-03-02"):
        room(1.0, 1.0, change="2026-04-01")


def test_each_remedy_works_when_it_is_tried_and_a_much_smaller_one_does_not():
    lessons = daily((9, 12, 14), (13, 15, 14))

    def passes(most=np.inf, extra=0.0, minutes=0, every=60):
        def air(hours):
            usual = 1.2 + extra * (lessons(hours) > 0)
            return np.where((lessons(hours) > 0) & (60 * hours % every < minutes), 6, usual)

        _, truth = room_log(lambda h: np.minimum(lessons(h), most), air, volume=150, step=1)
        return (truth["co2"][truth["people"] > 0] > 420 + 800).mean() <= 0.05

    readings, _ = room_log(lessons, 1.2, volume=150, hours=(0, 72))
    remedies = seqcal.fit(one_room(150), readings).answers()["rooms"]["room"]["remedies"]
    assert all(each["probability_meets"] >= 0.9 for each in remedies.values())
    extra, most = remedies["extra_air"]["air_changes"], remedies["most_people"]["people"]
    minutes, every = (remedies["airing"][f"{key}_minutes"] for key in ("for", "every"))
    assert passes(extra=extra)
    assert passes(most=most)
    assert passes(minutes=minutes, every=every)
    assert not passes(extra=extra / 2)
    assert not passes(most=2 * most)
    assert not passes(minutes=minutes / 4, every=every)

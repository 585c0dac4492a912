"""Data as people hold it gives the same result as clean data, or a message that names the row."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_arc as arc

LABELS = ["café", "東京", "c"]
CLEAN = pd.DataFrame({"arm": ["café", "東京", "café"], "y": [1, 0, 1], "weekend": [0, 1, 1]})
PRICES = [4.1, 5.0, 4.1]


@cache
def _declared():
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        pm.Bernoulli("y", logit_p=b[0] * pm.Data("price", [0.0]) + b[1] * pm.Data("weekend", [0]))
    return arc.Bandit(
        model, pd.DataFrame({"price": [4.1, 5.0, 6.0]}, LABELS), outcome="y", random_seed=0
    )


def after(frame):
    player = _declared().copy()
    player.update_many(frame)
    return player


@pytest.mark.parametrize(
    "frame",
    [
        CLEAN.astype({"y": bool, "weekend": bool}),
        CLEAN.astype({"y": "boolean", "weekend": "Int8", "arm": "string"}),
        CLEAN.astype({"y": "Float32", "weekend": float}),
        CLEAN.astype("category"),
        CLEAN.astype(object),
        CLEAN.assign(arm=pd.Categorical(CLEAN.arm, ["unused", *LABELS])),
        CLEAN[["weekend", "y", "arm"]].assign(note="x", when=pd.Timestamp(0)),
        CLEAN.set_axis([7, 7, 7]),
        CLEAN.drop(columns="arm").assign(price=PRICES),
        CLEAN.drop(columns="arm").assign(price=np.float32(PRICES)),
        CLEAN.assign(price=PRICES),
        CLEAN.to_dict("list"),
        CLEAN.to_dict("records"),
    ],
)
def test_other_forms_of_the_same_frame(frame):
    pd.testing.assert_frame_equal(after(frame).history, after(CLEAN).history)
    pd.testing.assert_frame_equal(
        after(frame).scores({"weekend": 1}), after(CLEAN).scores({"weekend": True})
    )


def test_other_forms_of_single_values():
    player = _declared().copy()
    player.update(np.str_("café"), np.True_, {"weekend": np.float32(0)})
    player.update("東京", pd.Series({"y": 0.0}), CLEAN.iloc[1])
    player.update("café", np.array([1]), CLEAN.iloc[[2]])
    pd.testing.assert_frame_equal(player.history, after(CLEAN).history)


def test_an_empty_frame_changes_nothing():
    assert len(after(CLEAN.iloc[:0]).history) == 0
    assert list(after(_declared().history).history.columns) == [
        "arm",
        "y",
        "weekend",
        "arc_value_price",
    ]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (CLEAN.assign(arm=["café", "東京", "Café "]), "Row 2: .*Did you mean 'café'.*case, spaces"),
        (CLEAN.assign(arm=["café", None, "c"]), "Row 1: The arm is missing"),
        (CLEAN.assign(y=[1, "0", 1]), "Row 1: 'y' must be a number, but is text: '0'"),
        (CLEAN.astype({"y": str}), "Row 0: 'y' must be a number, but is text"),
        (CLEAN.assign(y=pd.array([1, 0, None], "Int64")), "Row 2: .*'y' is missing"),
        (CLEAN.assign(y=[1, 2, 1]).set_axis(list("pqr")), r"Row 'q' \(position 1\): .*cannot be 2"),
        (CLEAN.assign(weekend=[0, np.nan, 1]), "Row 1: 'weekend' is missing"),
        (CLEAN.rename(columns={"y": "Y "}), "there is a 'Y ', which differs in case or spaces"),
        (CLEAN.drop(columns="weekend"), "'weekend' has no value"),
        (CLEAN.drop(columns="arm"), r"column 'arm', or the columns \['price'\]"),
        (CLEAN.drop(columns="arm").assign(price=[4.1, 5.5, 6]), "Row 1: No arm has"),
        (CLEAN.assign(price=[4.1, 6.0, 4.1]), "Row 1: 'price' is not that of arm '東京'"),
        (pd.concat([CLEAN, CLEAN.y], axis=1), "two columns named 'y'"),
        (np.ones((2, 2)), "Expected a DataFrame"),
    ],
)
def test_a_bad_frame_is_refused_whole(frame, message, tmp_path):
    player = _declared().copy()
    player.save(tmp_path / "before")
    with pytest.raises(ValueError, match=message):
        player.update_many(frame)
    assert len(player.history) == 0
    player.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()
